version: "2"
linters:
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - gosec
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions: [fmt.Fprintln, fmt.Fprintf]
    gosec:
      excludes:
        - G103 # unsafe is confined to files named _unsafe.go
        - G115 # kernel structures fix their own integer widths
        - G204 # only the lab and the database check start programs
        - G304 # paths come from flags and from sysfs
        - G702 # as G204
        - G703 # as G304
    misspell:
      locale: UK
      mode: restricted
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      - path: _test\.go
        linters: [gosec]
formatters:
  enable: [gofmt, goimports]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
