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
        # Each folder of internal imports only those after it, as docs/architecture.md lists them.
        # The vault is a second program, and shares only the folders from store on.
        util:
          files: ["**/internal/util/**", "**/cache/*.go", "**/policy/*.go", "**/verify/*.go", "!$test"]
          deny:
            - &web {pkg: github.com/tollgate-gateway/tollgate/internal/web, desc: imports point one way}
            - &billing {pkg: github.com/tollgate-gateway/tollgate/internal/billing, desc: imports point one way}
            - &gate {pkg: github.com/tollgate-gateway/tollgate/internal/gate, desc: imports point one way}
            - &state {pkg: github.com/tollgate-gateway/tollgate/internal/state, desc: imports point one way}
            - &issuer {pkg: github.com/tollgate-gateway/tollgate/internal/issuer, desc: imports point one way}
            - &store {pkg: github.com/tollgate-gateway/tollgate/internal/store, desc: imports point one way}
            - &meter {pkg: github.com/tollgate-gateway/tollgate/internal/meter, desc: imports point one way}
            - &revocation {pkg: github.com/tollgate-gateway/tollgate/internal/revocation, desc: imports point one way}
            - &denial {pkg: github.com/tollgate-gateway/tollgate/internal/denial, desc: imports point one way}
            - &vault {pkg: github.com/tollgate-gateway/tollgate/internal/vault, desc: imports point one way}
        denial:
          files: ["**/internal/denial/**", "!$test"]
          deny: [*web, *billing, *gate, *state, *issuer, *store, *meter, *revocation, *vault]
        revocation:
          files: ["**/internal/revocation/**", "!$test"]
          deny: [*web, *billing, *gate, *state, *issuer, *store, *meter, *vault]
        meter:
          files: ["**/internal/meter/**", "!$test"]
          deny: [*web, *billing, *gate, *state, *issuer, *store, *vault]
        store:
          files: ["**/internal/store/**", "!$test"]
          deny: [*web, *billing, *gate, *state, *issuer, *vault]
        issuer:
          files: ["**/internal/issuer/**", "!$test"]
          deny: [*web, *billing, *gate, *state, *vault]
        state:
          files: ["**/internal/state/**", "!$test"]
          deny: [*web, *billing, *gate, *vault]
        gate:
          files: ["**/internal/gate/**", "!$test"]
          deny: [*web, *billing, *vault]
        billing:
          files: ["**/internal/billing/**", "!$test"]
          deny: [*web, *vault]
        web:
          files: ["**/internal/web/**", "!$test"]
          deny: [*vault]
        vault:
          files: ["**/internal/vault/**", "**/cmd/tollgate-vault/**", "!$test"]
          deny: [*web, *billing, *gate, *state, *issuer]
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
