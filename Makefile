PYTHON ?= python3
BIN := .venv/bin
# A job server must be of the SDK's own version, and Maven lags PyPI.
CLUSTER_BEAM := 2.77.0
# Prism and the job servers cannot be told to listen on loopback alone, so a command after this gets
# a network with nothing else.
ISOLATED := unshare --map-root-user --net sh -c 'ip link set lo up && exec "$$@"' isolated
LOCAL_TESTS := -q -n auto --dist worksteal --ignore tests/services

.PHONY: demo demo-pubsub demo-cdc test lint test-install test-pubsub test-cluster test-kafka \
	test-report test-shell test-slow test-stores test-oldest docs servers environments bench clean

demo: .venv/.base
	@echo "Flights from New York are inserted at take-off and deleted at landing."
	@echo "Here are three typical flights among those in the air at each midnight (UTC), in minutes."
	@echo
	@$(BIN)/pointsketch run configs/demo.toml
	@echo
	@echo "Those were few enough to be kept whole. Now a sketch at work: examples/rare_cluster.py"
	@$(BIN)/python examples/rare_cluster.py

demo-pubsub: .venv/.pubsub build/pstest
	@$(BIN)/python -m tests.services.demo

demo-cdc: .venv/.kafka build/kafka build/debezium
	@$(ISOLATED) $(BIN)/python -m tests.services.demo_cdc

test: .venv/.test
	$(BIN)/pytest $(LOCAL_TESTS) -m 'not slow'

test-slow: .venv/.test
	$(BIN)/pytest $(LOCAL_TESTS) -m slow

# These tools do not follow the mapping of the folders into one package, so links stand for it.
lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typed/pointsketch
	for folder in sketches transforms pipelines; do \
		ln -sfn ../../../$$folder build/typed/pointsketch/$$folder; done
	ln -sf ../../../root/__init__.py build/typed/pointsketch/
	cd build/typed && ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache --no-logo
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p pointsketch

# pdoc sees a lazy name only once it has been imported.
docs: .venv/.docs
	$(BIN)/python -c 'from pointsketch.pipelines import *; from pointsketch.transforms import *; from pdoc.__main__ import cli; cli()' \
		--docformat google --no-show-source --output-directory build/docs \
		pointsketch.sketches pointsketch.sketches.estimator pointsketch.transforms pointsketch.pipelines
	@echo "The API reference is build/docs/index.html"

# The same tests, with each dependency at the least version that pyproject.toml allows.
test-oldest: build/oldest/.env
	rm -rf build/lib && build/oldest/bin/pip install -q --no-deps --force-reinstall .
	build/oldest/bin/pytest $(LOCAL_TESTS) -m 'not slow'

# The last commit, as users install it: from a wheel, then from its Git URL, away from the checkout.
test-install:
	set -e; room=$$(mktemp -d); trap 'rm -rf "$$room"' EXIT; cd "$$room"; \
	$(PYTHON) -m venv env; cp $(CURDIR)/configs/demo.toml $(CURDIR)/configs/flights.csv .; \
	env/bin/pip wheel -q --no-deps git+file://$(CURDIR); \
	for source in pointsketch-*.whl git+file://$(CURDIR); do \
		env/bin/pip install -q $$source; \
		env/bin/pointsketch run demo.toml | grep '124 points'; \
		env/bin/pointsketch run demo.toml --output results.jsonl; \
		env/bin/pointsketch report results.jsonl; \
		env/bin/pip uninstall -q -y pointsketch; \
	done

test-shell: .venv/.test
	$(BIN)/pytest -q -n auto tests/services/test_shell.py

test-pubsub: .venv/.test .venv/.pubsub build/pstest
	$(BIN)/pytest -q tests/services/test_pubsub.py

test-stores: .venv/.test .venv/.stores
	$(ISOLATED) $(BIN)/pytest -q tests/services/test_stores.py

test-report: .venv/.test .venv/.browser .venv/.pubsub build/pstest
	$(ISOLATED) $(BIN)/pytest -q tests/services/test_browser.py

test-cluster: build/cluster/.env build/flink build/prism build/spark
	$(ISOLATED) build/cluster/bin/pytest -q \
		tests/services/test_flink.py tests/services/test_prism.py tests/services/test_spark.py

test-kafka: build/cluster/.env build/kafka build/debezium build/postgres \
		build/flink build/pstest
	$(ISOLATED) build/cluster/bin/pytest -q \
		$(addprefix tests/services/test_,kafka.py soak.py cdc.py kafka_flink.py transforms_flink.py)

servers: build/flink build/prism build/spark build/kafka build/debezium build/postgres build/pstest

environments: $(addprefix .venv/.,test pubsub browser docs stores) build/cluster/.env build/oldest/.env

bench: .venv/.test .venv/.pubsub .venv/.kafka .venv/.plot build/peers/.env build/sized-peer/.env build/pstest build/kafka
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv build dist *.egg-info
	find . -name __pycache__ -prune -exec rm -rf {} +

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.test .venv/.pubsub .venv/.kafka .venv/.browser .venv/.docs .venv/.plot .venv/.stores: .venv/.%: .venv/.base
	$(BIN)/pip install -q -e '.[$*]'
	touch $@

build/pstest: tests/services/pubsub/main.go tests/services/pubsub/go.mod
	cd tests/services/pubsub && go build -o $(CURDIR)/$@ .

build/prism:
	GOBIN=$(CURDIR)/build go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$(CLUSTER_BEAM)

build/flink build/spark build/kafka build/debezium: build/%: tests/services/%/pom.xml
	rm -rf $@ $@.part
	mvn -q -B -f $< -Dbeam.version=$(CLUSTER_BEAM) -DoutputDirectory=$(CURDIR)/$@.part \
		dependency:copy-dependencies
	mv $@.part $@

# Debian 12 has no pgvector.
build/postgres:
	micromamba create -q -y -p $(CURDIR)/$@ --override-channels -c conda-forge postgresql pgvector

# It is editable, so it shares the compiled kernels with .venv.
build/cluster/.env: pyproject.toml
	$(PYTHON) -m venv build/cluster
	build/cluster/bin/pip install -q -e '.[kafka,pubsub]' apache-beam==$(CLUSTER_BEAM) psutil pytest
	touch $@

build/oldest/.env: pyproject.toml
	$(PYTHON) -m venv build/oldest
	grep -oE '"[a-z][a-z.-]*>=[0-9.]+' $< | grep -v setuptools | tr -d '"' | sed 's/>=/==/' > $@.pins
	build/oldest/bin/pip install -q --no-compile -c $@.pins '.[test]'
	touch $@

# It needs a later NumPy than BICO allows.
build/sized-peer/.env:
	$(PYTHON) -m venv build/sized-peer
	build/sized-peer/bin/pip install -q k-means-constrained
	touch $@

build/peers/.env: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv build/peers
	build/peers/bin/pip install -q -r $<
	touch $@
