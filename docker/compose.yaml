# docker compose -f docker/compose.yaml run --rm cpu run experiment=synthetic_dynamic
# docker compose -f docker/compose.yaml up tensorboard
# ILAP_TOKEN=... POSTGRES_PASSWORD=... docker compose -f docker/compose.yaml up service
name: ilap

x-ilap: &ilap
  volumes:
    - runs:/ilap/runs
  # Time to finish the round and write a checkpoint.
  stop_grace_period: 1m

services:
  cpu:
    <<: *ilap
    build: &cpu { context: .., dockerfile: docker/Dockerfile, target: cpu }

  cuda:
    <<: *ilap
    profiles: [cuda]
    build: { context: .., dockerfile: docker/Dockerfile, target: cuda }
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: all, capabilities: [gpu] }

  tensorboard:
    <<: *ilap
    build: *cpu
    entrypoint: [tensorboard, --logdir, /ilap/runs, --host, 0.0.0.0, --port, "6006"]
    # TensorBoard has no login, so only this machine may reach it.
    ports:
      - "127.0.0.1:6006:6006"

  # Neither this nor its database starts without its secret.
  service:
    <<: *ilap
    profiles: [service]
    build: *cpu
    command: [serve, --host, 0.0.0.0, --workers, "2"]
    environment:
      ILAP_DATABASE: postgresql://ilap@database/ilap
      ILAP_TOKEN: ${ILAP_TOKEN:-}
      PGPASSWORD: ${POSTGRES_PASSWORD:-}
    ports:
      - "127.0.0.1:8000:8000"
    depends_on:
      database: { condition: service_healthy }
    restart: unless-stopped

  database:
    profiles: [service]
    image: postgres:15
    environment:
      POSTGRES_USER: ilap
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, ilap]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  database:
  runs:
