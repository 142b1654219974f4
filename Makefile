GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
LAB := ./internal/lab
BENCHED := ./ereports ./internal/explain $(LAB)
FUZZTIME ?= 20s
SOAK ?= 10m

.PHONY: build test unit lab lint bench soak fuzz

build:
	CGO_ENABLED=0 go build -trimpath -o bin/nicwarden ./cmd/nicwarden

# With REQUIRE_LAB=1, a lab that cannot run is a failure.
test: unit
	@if NICWARDEN_LAB=$$(scripts/lab-setup); then \
		export NICWARDEN_LAB; set -x; go test -count=1 -timeout 40m $(LAB); \
	else \
		echo "THE LAB DID NOT RUN, for the reason above: nothing was tested against real drivers."; \
		[ -z "$(REQUIRE_LAB)" ]; \
	fi

# The race detector needs a C compiler.
unit:
	NICWARDEN_LAB= go test $(if $(filter 1,$(shell go env CGO_ENABLED)),-race) ./...

# make lab RUN=FaultMatrix/virtio
lab:
	NICWARDEN_LAB=$$(scripts/lab-setup) && export NICWARDEN_LAB && go test -count=1 -timeout 40m -v -run '$(RUN)' $(LAB)

lint:
	go build ./...
	go vet ./...
	go vet -tags failpoints ./...
	go run $(GOLANGCI_LINT) run

bench:
	NICWARDEN_LAB=$$(scripts/lab-setup) && export NICWARDEN_LAB && go test -p 1 -timeout 60m -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x $(BENCHED)

soak:
	NICWARDEN_LAB=$$(scripts/lab-setup) && export NICWARDEN_LAB && NICWARDEN_SOAK=$(SOAK) go test -count=1 -timeout 0 -parallel 3 -v -run TestSoak $(LAB)

fuzz:
	@set -e; grep -r --include '*_test.go' -o '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func | |' | while read -r dir target; do \
		go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) "$$dir"; \
	done
