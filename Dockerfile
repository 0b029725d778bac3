# The daemon, without the lab. BASE is any Debian or Ubuntu image whose Python is 3.11 or newer.
ARG BASE=python:3.12-slim

# `--build-context learner=FOLDER` replaces this stage with a folder that holds your own learner.
FROM scratch AS learner
COPY README.md /.none

# `--build-context models=FOLDER` adds trained policies, and with them ONNX Runtime.
FROM scratch AS models
COPY README.md /.none

FROM ${BASE}

# routerd needs neither ip, tc nor ping. Exported labs and people at a shell do.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates iproute2 iputils-ping \
        $(python3 -c 'import ensurepip' 2>/dev/null || echo python3-venv) \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml requirements.lock README.md /tmp/source/
COPY protocol /tmp/source/protocol
COPY routerd /tmp/source/routerd
COPY --from=models / /opt/models/
RUN python3 -m venv /opt/routerd \
    && extra=$([ -z "$(ls /opt/models)" ] || echo '[policy]') \
    && PIP_CONSTRAINT=/tmp/source/requirements.lock PIP_BUILD_CONSTRAINT=/tmp/source/requirements.lock \
        /opt/routerd/bin/pip install --no-cache-dir "/tmp/source$extra" \
    && ln -s /opt/routerd/bin/routerd /usr/local/bin/routerd \
    && rm -rf /tmp/source

# A package is installed, and other modules are imported from the folder, after all libraries.
COPY --from=learner / /opt/learner/
RUN cd /opt/learner \
    && if [ -f requirements.txt ]; then /opt/routerd/bin/pip install --no-cache-dir -r requirements.txt; fi \
    && if [ -f pyproject.toml ] || [ -f setup.py ]; then /opt/routerd/bin/pip install --no-cache-dir .; fi \
    && /opt/routerd/bin/pip check \
    && pwd >"$(echo /opt/routerd/lib/python3*/site-packages)/learner.pth"

EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=5s CMD ["routerd", "show", "status"]
ENTRYPOINT ["routerd"]
# eth0 is the management network, over which traffic would bypass the links of a lab.
CMD ["run", "--interface", "eth*", "--interface", "!eth0", "--metrics", "0.0.0.0:9464"]
