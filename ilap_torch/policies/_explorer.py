"""An explorer turns a belief into an allocation."""

from typing import ClassVar, Generic, TypeVar, cast

from ilap_torch.core.errors import InputError
from ilap_torch.learning import Belief
from ilap_torch.market import Cleared, Solver
from ilap_torch.matrices import Values
from ilap_torch.policies._model import Model
from ilap_torch.policies._part import Part

# The authors' factor for the discount in their experiments.
_PRACTICAL_NU = 0.6

Served = TypeVar("Served", bound=Model)


class Explorer(Part, Generic[Served]):
    """An explorer is a way to explore: it turns a model's belief into the values to allocate on.

    A subclass declares its options as annotated class attributes and writes `scores`. It can read `self.model`, with
    its `history` and `round`, and `self.problem`.

    Example:
        >>> class Thompson(Explorer):
        ...     def scores(self, belief):
        ...         draws = torch.randn(belief.mean.shape, device=belief.mean.device)
        ...         return belief.mean + belief.deviation * draws
        >>> provider = Provider(1, 2, "cucb", explorer=Thompson())
        >>> provider.observe([0] * 20, [0, 1] * 10, [0.2, 0.8] * 10)
        >>> provider.offer(1).items
        [1]
    """

    role: ClassVar[str] = "explorer"
    # The kind of model whose beliefs it can work with.
    needs_model: ClassVar[type[Model]] = Model
    # Whether it allocates by the LP, and so can meet minimums and fill.
    clears: ClassVar[bool] = True

    @property
    def model(self) -> Served:
        """Return the model whose beliefs it gets."""
        return self._served[0]

    def attach(self, model: Model) -> None:
        """Serve this model, which has its problem but has not started."""
        if not isinstance(model, self.needs_model):
            raise InputError(
                f"The explorer {type(self).__name__} needs a {self.needs_model.__name__}, and not a "
                f"{type(model).__name__}. Choose another explorer, such as UpperBound, or another model."
            )
        self.problem = model.problem
        # As a plain attribute the model would be a submodule, and be stored twice.
        self._served = (cast(Served, model),)

    def scores(self, belief: Belief) -> Values:
        """Return the values [B, N, M] to allocate on."""
        raise NotImplementedError(f"{type(self).__name__} must define scores().")

    def allocate(self, belief: Belief, solver: Solver) -> list[Cleared]:
        """Return each instance's allocation and equilibrium prices."""
        return solver.clear(self.scores(belief))

    def regret_bound(self, horizon: int, rejections: bool = False) -> float | None:
        """Return what a theorem promises after so many rounds, if one covers this way to explore."""
        return None

    def nu(self, noise_variance: float) -> float:
        """Return the factor of sqrt(w) under `pricing=paper`."""
        users = self.model.population
        items = self.problem.items
        rows = users if self.model.needs_features else users + items
        return _PRACTICAL_NU * (self.model.rank * rows * noise_variance / (users * items) ** 2) ** 0.25
