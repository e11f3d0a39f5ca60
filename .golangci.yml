version: "2"

run:
  tests: true
  build-tags:
    - record
    - soak

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - godox
    - intrange
    - misspell
    - nilnesserr
    - nolintlint
    - reassign
    - unconvert
    - usestdlibvars
    - usetesting
    - wastedassign
  settings:
    depguard:
      rules:
        caddy:
          files:
            - $all
            - "!**/caddymodule/**"
            - "!**/cmd/tollgate/**"
            - "!**/integration/**"
          deny:
            - pkg: github.com/caddyserver/caddy
              desc: only caddymodule, cmd/tollgate and integration import Caddy
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling # Close, Flush, os.Remove and the print functions

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/tollgate-gateway/tollgate

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
