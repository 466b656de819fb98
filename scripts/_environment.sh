# Sourced by the other scripts: makes .venv if need be, and puts it first on the PATH.
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

# prepare [EXTRA [WIDER]]: installs nothing if this extra, or a wider one, is in place for the present requirements.
prepare() {
    local extra="${1:-}" venv="$root/.venv"
    local stamp="$venv/.installed-${extra:-base}"
    local wanted="$root $(cat "$root/pyproject.toml" "$root/scripts/constraints.txt" | cksum)"
    if ! grep -qsxF "$wanted" "$stamp" ${2:+"$venv/.installed-$2"}; then
        echo "Installing into $venv ..." >&2
        [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
        "$venv/bin/python" -m pip install --quiet --no-compile --constraint "$root/scripts/constraints.txt" \
            --editable "$root${extra:+[$extra]}" >&2
        # pip would compile on one core, and the libraries' own tests too. Some ship files that do not compile.
        "$venv/bin/python" -m compileall -qq -j 0 -x 'site-packages/.*/(tests?|rllib)/' "$venv/lib" > /dev/null 2>&1 || true
        echo "$wanted" > "$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
