# make demo    the controller on a generated city, with its map at http://127.0.0.1:8080/
# make test    every check and test. As root it also installs the Debian packages that they use.
# make quick   the controller's logic and the planner, in about a minute and with no root: the loop for a change
# make newest  the quick tests and a real controller, on the newest Python. It needs micromamba
# make lint    the checks alone
# make clean   remove what these have installed in the checkout
#
# ARGS goes to `anchorctl demo` or to pytest: make test ARGS=tests/placement
# PyTorch is large, so the tests of training run only if you ask for it: make test TORCH=torch

PYTHON ?= python3
TORCH ?=
ARGS ?=

export PYTHON
export PATH := $(CURDIR)/.venv/bin:$(PATH):$(CURDIR)/.tools/conda/bin:/usr/sbin:/sbin

.PHONY: demo test quick newest lint tools clean
.NOTPARALLEL:

demo: .venv/.base
	.venv/bin/anchorctl demo $(ARGS)

test: lint tools
	$(if $(TORCH),.venv/bin/python -m pip install --quiet '$(TORCH)')
	RYU_MANAGER="$${RYU_MANAGER:-$$(.ci/install ryu)}" .venv/bin/python -m pytest --numprocesses=2 --dist=loadfile $(ARGS)

QUICK = tests/control tests/controller/test_store.py tests/controller/test_openflow_wire.py tests/placement/test_greedy.py

quick: .venv/.test
	.venv/bin/ruff check --quiet .
	.venv/bin/lint-imports > /dev/null || .venv/bin/lint-imports
	.venv/bin/python -m pytest --quiet --numprocesses=2 -m 'not slow' $(or $(ARGS),$(QUICK))

newest:
	"$$(.ci/install newest)" -m pytest --quiet --numprocesses=2 -m 'not slow' $(QUICK) tests/controller/test_durability.py

lint: .venv/.test
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

tools:
	.ci/install debian
	.ci/install kernel
	.ci/install conda
	.ci/install etcd

clean:
	rm -rf .venv .tools build dist *.egg-info

.venv/.base: setup.cfg | .venv/bin/pip
	.venv/bin/python -m pip install --quiet --editable .
	@touch $@

.venv/.test: setup.cfg | .venv/bin/pip
	.venv/bin/python -m pip install --quiet --editable '.[plot,dask,kubernetes,etcd,gym,mqtt,sumo,test]'
	@touch $@ .venv/.base

.venv/bin/pip:
	.ci/install venv
