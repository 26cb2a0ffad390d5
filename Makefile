PYTHON ?= python3
BIN := .venv/bin
TO_RUN := .venv/requirements.installed
TO_DEVELOP := .venv/requirements-dev.installed

# The tests start dozens of processes, which should not each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test callers compat pythons lint lock up

run: $(TO_RUN)  ## serve on port 8000, with the flights example fitted
	$(BIN)/fewfit serve --example $(ARGS)

test: $(TO_DEVELOP)  ## every test, on SQLite and on Postgres
	$(BIN)/python -c "import fewfit; fewfit.warm_up()"
	$(BIN)/pytest -q --disable-plugin-autoload -p xdist -n 4 --dist loadgroup --no-loadscope-reorder $(ARGS)

callers: .venv/generator tests/typescript/node_modules  ## client generators, which `make test` then uses

tests/typescript/node_modules: tests/typescript/package.json tests/typescript/package-lock.json
	npm ci --prefix tests/typescript --silent --no-audit --no-fund --ignore-scripts
	touch $@

# In an environment of its own, since it needs an older typer than ours.
.venv/generator: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $@.new --relocatable
	$(BIN)/uv pip install --quiet --python $@.new/bin/python openapi-python-client==0.29.1
	mv $@.new $@

compat: $(TO_DEVELOP)  ## each release's client and manual, against this tree
	.ci/compat

pythons: $(TO_DEVELOP)  ## fit and predict on the oldest Python and on the newest that resolves
	.ci/pythons

lint: $(TO_DEVELOP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

up: .env  ## Postgres, the API and a worker, in containers
	docker compose up --build --detach

.env:
	umask 077 && for name in POSTGRES_PASSWORD FEWFIT_ADMIN_KEYS FEWFIT_PREDICT_KEYS; do \
		echo "$$name=$$($(PYTHON) -c 'import secrets; print(secrets.token_hex(24))')"; \
	done > $@

COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--generate-hashes --no-annotate --custom-compile-command "make lock"

lock: | $(BIN)/uv  ## pin the dependencies of pyproject.toml
	$(COMPILE) --output-file requirements.lock
	$(COMPILE) --extra cluster --constraints requirements.lock --output-file requirements-cluster.lock
	$(COMPILE) --group dev --all-extras --constraints requirements-cluster.lock \
		--output-file requirements-dev.lock

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv

# A stamp for each lock file, so that `make run` installs no test tools.
.venv/%.installed: %.lock pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --requirements $<
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --editable .
	touch $@
