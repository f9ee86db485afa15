# One image for the scheduler, the workers and the job. From the checkout:
#   docker build -f deploy/Dockerfile -t teraeof .
FROM python:3.13-slim

COPY . /source
RUN pip install --no-cache-dir "/source[s3,gcs,azure,http,plot,dashboard]" \
    && useradd --uid 1000 --create-home teraeof

USER 1000
WORKDIR /home/teraeof
CMD ["teraeof", "--help"]
