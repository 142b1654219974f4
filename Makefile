GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
RELEASE := 0d2e1a2
LAB := ./internal/testrig/lab
INTEGRATION := internal/testrig/integration
BENCHED := ./ereports ./internal/diagnosis/explain ./internal/testrig/cost $(LAB)
# All of the lab, or building the packages, would take CI past its twenty minutes.
MAIN_LAB_TESTS := FaultMatrix|DropMode|TestDriven/e1000e$$
MAIN_INTEGRATION_TESTS := Collector/grpc|Watching|AlertRules|Dashboard|Manifest
FUZZTIME ?= 20s
SOAK ?= 30m
MODELS ?= 1000000
LIVE ?= 10000
SEED ?= 1
KERNEL ?= 6.12
GUESTS ?= 2

# Every target builds as a release is built, so that they share one cache.
# The tag leaves out gRPC's debugging pages, whose templates cost 4 MiB.
RACE := $(filter 1,$(shell go env CGO_ENABLED))
export GOFLAGS := $(shell go env GOFLAGS) -trimpath -tags=grpcnotrace
export CGO_ENABLED := 0

.PHONY: build package test unit lab drivers server server-bench upgrade arm64 integration lint api bench soak campaign fuzz

build:
	go build -o bin/nicwarden ./cmd/nicwarden

package:
	scripts/package dist

# With REQUIRE_LAB=1, a lab that cannot run is a failure.
test: unit
	@if NICWARDEN_LAB=$$(scripts/lab-setup); then \
		export NICWARDEN_LAB; set -x; go test -count=1 -timeout 40m -run '$(MAIN_LAB_TESTS)' $(LAB) && \
		$(MAKE) integration RUN='$(MAIN_INTEGRATION_TESTS)' WHOLE=:; \
	else \
		echo "THE LAB DID NOT RUN, for the reason above: nothing was tested against real drivers."; \
		[ -z "$(REQUIRE_LAB)" ]; \
	fi

# The race detector needs a C compiler, and would hold up each exit for a second.
# Several packages mostly wait, so more run at once than there may be cores.
unit:
	NICWARDEN_LAB= GORACE=atexit_sleep_ms=0 $(if $(RACE),CGO_ENABLED=1 go test -race,go test) -p 4 ./...

# The guests run the program of the package that DEB names, or that of the revision REV, or else the checkout's.
MODULES = set -e; NICWARDEN_LAB=$$(scripts/modules-setup); \
	NICWARDEN_DEB=$(if $(DEB),$(abspath $(DEB)),$(if $(REV),$$(scripts/package-revision '$(REV)'))); export NICWARDEN_LAB NICWARDEN_DEB

# make lab RUN=FaultMatrix/virtio
lab:
	$(MODULES); go test -count=1 -timeout 120m -v -run '$(RUN)' $(LAB)

# make drivers RUN=ImitatedDrivers//mlx5 REV=0d2e1a2
drivers:
	$(MODULES); go test -count=1 -timeout 60m -parallel $(GUESTS) -v -run '$(or $(RUN),^TestImitated|^TestNetdevsim)' $(LAB)

# The checkout's packages for one architecture.
DIST = NICWARDEN_DIST=$$(mktemp -d); trap 'rm -r "$$NICWARDEN_DIST"' EXIT; ARCHES=$(1) scripts/package "$$NICWARDEN_DIST"; export NICWARDEN_DIST

# The server runs the package that DEB names, or that of the revision REV, or else the checkout's.
SERVER = set -e; NICWARDEN_SERVER=$$(scripts/server-setup); \
	$(if $(DEB),NICWARDEN_DEB=$(abspath $(DEB)),$(if $(REV),NICWARDEN_DEB=$$(scripts/package-revision '$(REV)'), \
	$(call DIST,amd64); NICWARDEN_DEB=$$(echo "$$NICWARDEN_DIST"/*.deb))); \
	export NICWARDEN_SERVER NICWARDEN_DEB NICWARDEN_KERNEL=$(KERNEL)

# make server RUN=ServerPath/igb KERNEL=6.1
server:
	$(SERVER); go test -count=1 -timeout 180m -parallel $(GUESTS) -v -run '$(or $(RUN),^TestServer)' $(LAB)

# make server-bench RUN=igb/dma-off
server-bench:
	$(SERVER); NICWARDEN_RELEASE_DEB=$$(scripts/package-revision $(RELEASE)); export NICWARDEN_RELEASE_DEB; \
	go test -timeout 120m -v -run '^$$' -bench 'ServerOutage/$(RUN)' -benchtime 1x $(LAB)

# These need more of the packages than one .deb, so they always take the checkout's.
upgrade integration: override DEB :=
upgrade integration: override REV :=

# make upgrade RUN=rpm
upgrade:
	$(SERVER); NICWARDEN_RELEASE_DEB=$$(scripts/package-revision $(RELEASE)); NICWARDEN_RELEASE_RPM=$$(scripts/package-revision $(RELEASE) rpm); \
	export NICWARDEN_RELEASE_DEB NICWARDEN_RELEASE_RPM; go test -count=1 -timeout 30m -parallel $(GUESTS) -v -run '^TestUpgrade$$/$(RUN)' $(LAB)

arm64:
	set -e; NICWARDEN_ARM64=$$(scripts/arm64-setup); export NICWARDEN_ARM64; $(call DIST,arm64); \
	go test -count=1 -timeout 30m -v -run '^TestARM64$$' $(LAB)

# 'make test' does without the packages and the whole server.
integration: WHOLE = $(SERVER); scripts/install-missing buildah umoci tzdata ca-certificates
integration:
	set -e; $(WHOLE); NICWARDEN_LAB=$$(scripts/lab-setup); NICWARDEN_TOOLS=$$(scripts/tools-setup chromium fonts-dejavu-core systemd); \
	export NICWARDEN_LAB NICWARDEN_TOOLS; go -C $(INTEGRATION) test -count=1 -timeout 60m -v -run '$(RUN)' .

lint:
	go build ./...
	go vet ./...
	go vet -tags failpoints ./internal/base/failpoint
	go -C $(INTEGRATION) vet ./...
	go run $(GOLANGCI_LINT) run
	go -C $(INTEGRATION) run $(GOLANGCI_LINT) run

api:
	scripts/api-check $(RELEASE)

bench: build
	set -e; NICWARDEN_LAB=$$(scripts/lab-setup); NICWARDEN_TOOLS=$$(scripts/tools-setup); \
	NICWARDEN_RELEASE_DEB=$$(scripts/package-revision $(RELEASE)); dpkg-deb -x "$$NICWARDEN_RELEASE_DEB" bin/release; \
	export NICWARDEN_LAB NICWARDEN_TOOLS NICWARDEN_RELEASE_DEB NICWARDEN_PROGRAM=$(CURDIR)/bin/nicwarden \
		NICWARDEN_RELEASE_PROGRAM=$(CURDIR)/bin/release/usr/bin/nicwarden; \
	go test -p 1 -timeout 120m -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x $(BENCHED)

soak:
	NICWARDEN_LAB=$$(scripts/lab-setup) && export NICWARDEN_LAB && NICWARDEN_SOAK=$(SOAK) go test -count=1 -timeout 0 -v -run TestSoak $(LAB)

# make campaign MODELS=0 LIVE=600 SEED=2 RUN=e100$$
campaign: export NICWARDEN_CAMPAIGN_MODELS := $(MODELS)
campaign: export NICWARDEN_CAMPAIGN_LIVE := $(LIVE)
campaign: export NICWARDEN_CAMPAIGN_SEED := $(SEED)
campaign:
	go test -count=1 -timeout 0 -v -run '^TestCampaign' ./nic/driver
	set -e; NICWARDEN_LAB=$$(scripts/lab-setup); NICWARDEN_QEMU=$$(scripts/server-setup)/qemu-system-x86_64; export NICWARDEN_LAB NICWARDEN_QEMU; \
	go test -count=1 -timeout 0 -parallel 3 -v -run '^TestCampaign$$/on/$(RUN)' $(LAB)

fuzz:
	scripts/fuzz $(FUZZTIME)
