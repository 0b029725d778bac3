# make demo      shortest paths against learned routes: under load, a cut link, and large transfers
# make test      lint, types and all tests
# make install   only install: routerd and routerlab land in .venv/bin
#
# make test-stock-kernel   the tests that need Debian's kernel, under QEMU; takes ARGS='-k cake'
# make test-containers     the image and the exports, with podman and the tools' own parsers; as root;
#                          takes CLAB_SCHEMA=FILE, containerlab's schemas/clab.schema.json
# make figures             measure the published figures again; takes LATA=FILE and ARGS='cost large'
# make train-policy        train the example policy into results/policy.onnx; installs PyTorch
# make lock                bring requirements.lock in line with pyproject.toml; takes ARGS=--upgrade
#
# Each installs what is missing first. System packages need Debian or Ubuntu, and root or sudo.

VENV ?= .venv
BIN = $(VENV)/bin
WORKERS ?= 6
MAKEFLAGS += --no-print-directory

LAB_PACKAGES = mininet iproute2 net-tools iputils-ping util-linux
TEST_PACKAGES = babeld bird2 frr iptables nftables prometheus procps tcpdump tshark git \
	wireguard-go wireguard-tools
# Ubuntu has Chromium only as a snap. Tests that need a browser skip without one.
TEST_PACKAGES += $(shell grep -qsx ID=debian /etc/os-release && echo chromium)
STOCK_KERNEL_PACKAGES = qemu-system-x86 kmod nftables procps wireguard-tools
CONTAINER_PACKAGES = podman runc containernetworking-plugins iptables mmdebstrap iproute2 \
	iputils-ping procps util-linux

USABLE = import sys; sys.exit(sys.version_info < (3, 11))
# The distribution's own comes first. Built with profile-guided optimisation, it runs daemons and
# tests up to 1.6 times as fast as the default build of pyenv does.
PYTHON ?= $(shell for python in /usr/bin/python3 python3 python3.13 python3.12 python3.11; do \
	$$python -c '$(USABLE)' 2>/dev/null && echo $$python && break; done)
# Labs need root where user namespaces are restricted, as on Ubuntu 24.04.
AS_ROOT = $(shell [ $$(id -u) = 0 ] || unshare -Urnmpf --mount-proc true 2>/dev/null \
	|| echo sudo --preserve-env=CI PYTHONDONTWRITEBYTECODE=1)
SUDO = $(shell [ $$(id -u) = 0 ] || echo sudo PYTHONDONTWRITEBYTECODE=1)
# Where Python may not write bytecode itself, every daemon of a lab would compile it anew.
COMPILE = $(BIN)/python -m compileall -q protocol routerd emulation
# And every worker would spend seconds on rewriting the tests' assertions. Errors can wait for it.
COMPILE_TESTS = PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --collect-only >/dev/null 2>&1 || true
# The lock also holds the tools with which pip builds packages. Newer pips need that said twice.
LOCK = requirements.lock
PIP_INSTALL = PIP_CONSTRAINT=$(LOCK) PIP_BUILD_CONSTRAINT=$(LOCK) \
	$(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: demo test install lint pytest lab-packages test-packages

demo: install
	$(AS_ROOT) $(BIN)/routerlab demo

install: lab-packages $(VENV)/.lab

# Downloads overlap, and so do the linters and the tests, which mostly wait for their labs.
test: $(BIN)/pip
	@$(MAKE) -j2 test-packages $(VENV)/.dev
	@$(MAKE) -j2 --keep-going lint pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check --quiet
	$(BIN)/ruff format --check --quiet
	nice $(BIN)/mypy --strict
	nice $(BIN)/lint-imports

pytest: $(VENV)/.dev
	$(AS_ROOT) $(BIN)/pytest -q -ra -n $(WORKERS) --dist loadfile --no-loadscope-reorder \
		--durations 10

# The guest is slow, so it is told which files to look in, and finds them compiled.
STOCK_KERNEL_PYTEST = $(BIN)/pytest -m stock_kernel -p no:xdist -p no:cacheprovider \
	-o testpaths='$(shell grep -rl --include='test_*.py' mark.stock_kernel tests)' $(ARGS)

.PHONY: test-stock-kernel
test-stock-kernel: $(VENV)/.dev
	@bash .ci/install-packages $(LAB_PACKAGES) $(STOCK_KERNEL_PACKAGES)
	@$(COMPILE)
	@PYTHONDONTWRITEBYTECODE= $(STOCK_KERNEL_PYTEST) --collect-only >/dev/null || true
	@bash .ci/stock-kernel $(STOCK_KERNEL_PYTEST) -v -ra

.PHONY: test-containers
test-containers: $(VENV)/.containers
	@bash .ci/install-packages $(CONTAINER_PACKAGES)
	$(SUDO) bash .ci/build-image routerd-test
	$(SUDO) env ROUTERD_IMAGE=routerd-test CLAB_SCHEMA='$(CLAB_SCHEMA)' \
		$(BIN)/pytest -v -ra -m containers \
		-o testpaths='tests/emulation/export tests/emulation/lab' $(ARGS)

.PHONY: figures
figures: test-packages $(VENV)/.dev
	$(AS_ROOT) env PATH="$(abspath $(BIN)):$$PATH" LATA='$(LATA)' bash .ci/figures $(ARGS)

.PHONY: train-policy
train-policy: $(VENV)/.train
	$(BIN)/python examples/policy/train.py results/policy.onnx $(ARGS)

# One file for every supported Python. hatchling asks for editables only while it builds.
.PHONY: lock
lock: | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	printf 'hatchling\neditables\n' | $(BIN)/uv pip compile --quiet pyproject.toml - --all-extras \
		--universal --python-version 3.11 --no-annotate --custom-compile-command 'make lock' \
		--system-certs --output-file $(LOCK) $(ARGS)

lab-packages:
	@bash .ci/install-packages $(LAB_PACKAGES)

test-packages:
	@bash .ci/install-packages $(LAB_PACKAGES) $(TEST_PACKAGES)

$(VENV)/.lab: pyproject.toml $(LOCK) | $(BIN)/pip
	$(PIP_INSTALL) --editable '.[lab]'
	@$(COMPILE)
	@touch $@

$(VENV)/.dev: pyproject.toml $(LOCK) | $(BIN)/pip
	$(PIP_INSTALL) --editable '.[lab,policy,env,dev]'
	@$(COMPILE)
	@$(COMPILE_TESTS)
	@touch $@ $(VENV)/.lab

$(VENV)/.containers: $(VENV)/.dev
	$(PIP_INSTALL) --editable '.[lab,policy,env,dev,test-containers]'
	@touch $@

$(VENV)/.train: pyproject.toml $(LOCK) | $(BIN)/pip
	$(PIP_INSTALL) --editable '.[lab,policy,env,train]'
	@touch $@

$(BIN)/pip:
	@[ -n "$(PYTHON)" ] || bash .ci/install-packages python3-venv
	@$(MAKE) venv

# A make of its own, which looks for Python again.
.PHONY: venv
venv:
	@[ -n "$(PYTHON)" ] || { echo "routerd needs Python 3.11 or newer: make PYTHON=..." >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || bash .ci/install-packages $(notdir $(PYTHON))-venv
	$(PYTHON) -m venv $(VENV)
