# docker compose -f docker/compose.yaml run --rm cpu run experiment=synthetic_dynamic
# docker compose -f docker/compose.yaml up tensorboard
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

volumes:
  runs:
