# A scheduler, two workers and an S3 store on one machine.
# docs/reference/deployment.md has the steps.
x-teraeof: &teraeof
  image: teraeof
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  environment:
    AWS_ACCESS_KEY_ID: ${S3_USER:?set S3_USER}
    AWS_SECRET_ACCESS_KEY: ${S3_PASSWORD:?set S3_PASSWORD}
    AWS_ENDPOINT_URL: http://s3:8333
    AWS_EC2_METADATA_DISABLED: "true"

services:
  s3:
    image: chrislusf/seaweedfs:4.00
    command: [server, -s3, -dir=/data]
    environment:
      AWS_ACCESS_KEY_ID: ${S3_USER:?set S3_USER}
      AWS_SECRET_ACCESS_KEY: ${S3_PASSWORD:?set S3_PASSWORD}
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["archive:/data"]

  scheduler:
    <<: *teraeof
    command: [dask, scheduler]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *teraeof
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GB]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  job:
    <<: *teraeof
    profiles: [job]
    command: [teraeof, run, /job/job.toml, --scheduler, "tcp://scheduler:8786", --workers, "2"]
    volumes: ["./job.toml:/job/job.toml:ro"]
    depends_on: [worker, s3]

volumes:
  archive:
