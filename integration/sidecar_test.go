package integration

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
)

// sidecarKey has what Caddy would take for a placeholder and for an escape.
const sidecarKey = `sk-upstream-{env.CANARY}-\{x}`

// runSidecar starts a sidecar in front of the upstream, with the API key in its environment.
func (g *gateway) runSidecar(args ...string) {
	g.t.Helper()
	cmd := command(context.Background(), g.dir, "tollgate", append([]string{"license", "sidecar", "--listen", g.address}, args...)...)
	cmd.Env = append(cmd.Env, "VAC_API_KEY="+sidecarKey, "VAC_ROOT_PUBLIC_KEY="+issuerPublic, "VAC_UPSTREAM_URL="+g.upstream.URL)
	g.process = spawn(g.t, cmd, g.log)
	eventually(g.t, "the sidecar serves", func() bool { return g.log.has("Listening on") || !g.running() })
	if !g.running() {
		g.t.Fatal("the sidecar did not start")
	}
}

func TestSidecarHoldsTheKey(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.runSidecar("--log-level", "trace", "--upstream-url", g.upstream.URL+"/v1/")
	equal(t, "it says that it has no control plane", g.log.has("without a control plane"), true)
	token := must(capability.Mint(issuerKey, capability.Grant{Operations: []string{"* /a*"}}))

	g.get("/a", "").denied(401, "MISSING_LICENSE")
	g.get("/b", token).denied(403, "POLICY_VIOLATION")
	for _, method := range []string{"TRACE", "trace", "TRACK"} {
		g.do(g.request(method, "/a", token, nil)).denied(405, "BAD_REQUEST")
	}
	equal(t, "calls for denied requests", g.upstream.calls.Load(), 0)

	const target = "/a%20b?q={env.TOLLGATE_SIDECAR_API_KEY}"
	got := g.get(target, token, "Connection: Authorization", "X-HTTP-Method-Override: TRACE").passes()
	equal(t, "the target", got.Target, "/v1"+target)
	equal(t, "the credential", strings.Join(got.Header["Authorization"], "|"), "Bearer "+sidecarKey)
	equal(t, "the override", got.Header.Get("X-HTTP-Method-Override"), "")

	g.upstream.Close()
	equal(t, "the body of a failure", g.get("/a", token).is(502).body, "")
	g.terminate()
	g.keepsSecret("sk-upstream", token, envCanary)
}

func TestSidecarFromAFile(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.write("vac.yaml", `sidecar:
  api_key: loses-to-the-variable
  rate_limit_max_requests: 1000
  rate_limit_window_secs: 3600
  policy:
    - allow if operation("GET", "/search")
    - allow if operation("POST", "/charge"), prior_event("GET /search", $id, $at)
`)
	g.runSidecar("--config-file", "vac.yaml", "--rate-limit-max-requests", "3")
	token, other := must(capability.Mint(issuerKey, capability.Grant{})), must(capability.Mint(issuerKey, capability.Grant{}))
	workflow := "X-Correlation-ID: " + uuid.NewString()

	g.do(g.request(http.MethodPost, "/charge", token, nil, workflow)).denied(403, "POLICY_VIOLATION").says("prior_event")
	search := g.get("/search", token, workflow)
	equal(t, "the credential", search.passes().Header.Get("Authorization"), "Bearer "+sidecarKey)
	g.do(g.request(http.MethodPost, "/charge", token, nil, workflow, "X-VAC-Receipt: "+search.header.Get("X-VAC-Receipt"))).passes()

	for range 3 {
		g.get("/search", other).passes()
	}
	g.get("/search", other).denied(403, "RATE_LIMITED")
}

func TestSidecarLockdown(t *testing.T) {
	t.Parallel()
	var healthy atomic.Bool
	var credential atomic.Value
	plane := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		credential.Store(r.Header.Get("Authorization"))
		fmt.Fprintf(w, `{"healthy":%t,"revoked_token_ids":null}`, healthy.Load())
	}))
	t.Cleanup(plane.Close)
	g := prepare(t, setup{})
	g.runSidecar("--control-plane-url", plane.URL, "--control-plane-unauthenticated", "--control-plane-token", "cp-{env.CANARY}",
		"--heartbeat-interval-secs", "1", "--rate-limit-max-requests", "1000000")
	token := must(capability.Mint(issuerKey, capability.Grant{}))

	eventually(t, "the kill takes hold", func() bool { return g.get("/", token).status != 200 })
	g.get("/", token).denied(403, "LOCKDOWN")
	healthy.Store(true)
	eventually(t, "the kill ends", func() bool { return g.get("/", token).status == 200 })
	equal(t, "the control plane's credential", fmt.Sprint(credential.Load()), "Bearer cp-{env.CANARY}")
}

func TestSidecarRefusesToStart(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	base := []string{"license", "sidecar", "--listen", g.address, "--upstream-url", g.upstream.URL, "--root-public-key", issuerPublic, "--api-key", "k"}
	g.fails("--control-plane-unauthenticated", append(base, "--control-plane-url", g.upstream.URL)...)
	g.fails("own address", append(base, "--upstream-url", "http://"+g.address)...)
	g.fails("policy", append(base, "--policy", "allow when")...)
	g.fails("no-such-dir", append(base, "--adapters-dir", "no-such-dir")...)
}

func TestSidecarChargesAtMost(t *testing.T) {
	g := prepare(t, setup{}) // not parallel: compiling the adapter takes seconds of CPU
	path := filepath.Join(g.dir, "charge.wasm")
	build := exec.CommandContext(t.Context(), "go", "build", "-buildmode=c-shared", "-o", path, "../examples/adapters/charge")
	build.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	hash := sha256.Sum256(must(os.ReadFile(path)))
	g.runSidecar("--adapters-dir", g.dir)
	token := must(capability.Mint(issuerKey, capability.Grant{
		AdapterHash: hex.EncodeToString(hash[:]), Datalog: []string{`check if charge($cents, "EUR"), $cents <= 10000`},
	}))
	charge := func(token, amount string) *reply {
		return g.do(g.request(http.MethodPost, "/charge", token, strings.NewReader(`{"currency":"EUR","amount":`+amount+`}`)))
	}

	equal(t, "the body's size upstream", charge(token, `"99.50"`).passes().BodySize, 35)
	charge(token, `100`).passes()
	for _, amount := range []string{`"100.01"`, `-1`, `1e9`, `1,"amount":900`, `1,"Amount":900`} {
		charge(token, amount).denied(403, "POLICY_VIOLATION")
	}
	narrower := must(capability.Attenuate(token, capability.Grant{Datalog: []string{`check if charge($cents, $currency), $cents <= 500`}}))
	charge(narrower, `5`).passes()
	charge(narrower, `5.01`).denied(403, "POLICY_VIOLATION")
	charge(must(capability.Mint(issuerKey, capability.Grant{AdapterHash: strings.Repeat("0", 64)})), `1`).denied(503, "VALIDATION_ERROR")
	equal(t, "charges that got through", g.upstream.calls.Load(), 3)
}

func TestSidecarLogsNoDelegatedToken(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.runSidecar("--upstream-url", "http://"+freeAddress())
	root := mint()
	child := narrow(root, "GET /a")
	g.get("/a", child, "X-VAC-Delegation: "+root, "X-VAC-Delegation: "+child).is(502)
	eventually(t, "the failure is logged", func() bool { return g.log.has("connection refused") })
	g.keepsSecret(root, child)
	equal(t, "it asks for a filter", g.log.has("format filter"), false)
}

func TestSidecarTakesALongWorkflow(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.runSidecar()
	w := &workflow{token: narrow(mint(), "GET /a%20b"), id: uuid.NewString()}
	for range 60 {
		w.step(g, http.MethodGet, "/a%20b").passes()
	}
}
