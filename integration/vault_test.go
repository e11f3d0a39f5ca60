package integration

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

func TestVaultChargesWhatProvidersReport(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	fingerprint := v.addKey("openai")
	v.addKey("anthropic")
	v.addKey("google")
	g := v.front("budget 5 month\nusage_endpoint /usage\ncors_preflight")
	lic := issue()

	g.chat(lic.key, "gpt-test", "").is(200).says("Hello")
	equal(t, "the key at the provider", v.provider.Last().Key, providerKeyMark+"-of-openai")
	equal(t, "the license at the provider", v.provider.Last().Header.Get("X-License-Id"), "")
	g.chat(lic.key, "gpt-test", `,"stream":true,"stream_options":{"include_usage":false}`).is(200).says("[DONE]")
	g.ask("/v1/responses", lic.key, `{"model":"gpt-test","input":"hi","stream":true}`).is(200)
	g.ask("/v1beta/models/gemini-test:streamGenerateContent?alt=sse", "", `{"contents":[{"parts":[{"text":"hi"}]}]}`, "X-Goog-Api-Key: "+lic.key).is(200)
	equal(t, "four calls", v.settled(), "0.00042")
	g.ask("/v1/embeddings", lic.key, `{"model":"embed-test","input":"hi"}`).is(200)
	v.provider.SetUsage(llmtest.Usage{Input: 3, CacheWrite: 12304, Output: 550})
	g.ask("/v1/messages", "", chatBody("claude-test", `,"max_tokens":4000,"stream":true`), "X-Api-Key: "+lic.key).is(200)
	equal(t, "with an embedding and a cache write", v.settled(), "0.054849")
	g.get("/usage", lic.key).is(200).says(`"kind":"budget"`, `"used":0.054849`)

	calls := v.provider.Calls()
	g.chat(lic.key, "unlisted", "").says("price")
	g.ask("/v1/files", lic.key, "{}").is(404)
	g.do(g.request(http.MethodOptions, "/v1/chat/completions", "", nil, "Origin: https://shop.example", "Access-Control-Request-Method: POST"))
	equal(t, "calls for what cannot be priced", v.provider.Calls()-calls, 0)

	for command, want := range map[string]string{"key list": fingerprint, "models": "gpt-test", "audit --kind key_used": lic.id, "sponsor list": "active"} {
		equal(t, command+" shows "+want, strings.Contains(v.cli(strings.Fields(command)...), want), true)
	}
}

func TestParallelCallsCannotPassABudget(t *testing.T) {
	t.Parallel()
	for _, flags := range [][]string{nil, {"--redis", redistest.Start(t).URL}} {
		v := startVault(t, flags...)
		v.addKey("openai")
		v.provider.SetUsage(llmtest.Usage{Input: 10, Output: 1000})
		g, lic := v.front("budget 1 total"), issue()
		release := v.provider.Hold()
		replies := make(chan *reply)
		for range 20 {
			go func() {
				replies <- g.ask("/v1/chat/completions", lic.key, chatBody("dear", `,"max_tokens":1000`), "X-License-Budget: 1000 total")
			}()
		}
		for range 18 {
			if r := <-replies; r.status != 402 && (flags == nil || r.status != 503) { // a busy machine can make Redis late
				r.is(402)
			}
		}
		release()
		(<-replies).is(200)
		(<-replies).is(200)
		equal(t, "spent", v.settled(), "0.98000002")
		g.chat(lic.key, "dear", `,"max_tokens":1000`).is(402).says("budget of $1.00").has("X-Should-Retry", "false")
	}
}

func TestHangingUpIsStillCharged(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	g := v.front("")
	resume := v.provider.Pause()
	resp := must(g.client.Do(g.request(http.MethodPost, "/v1/chat/completions", issue().key, strings.NewReader(chatBody("gpt-test", `,"stream":true`))))) //nolint:bodyclose // closed below
	equal(t, "the first event is not held back", strings.HasPrefix(must(bufio.NewReader(resp.Body).ReadString('\n')), "data:"), true)
	resp.Body.Close()
	equal(t, "held while under way", v.show().Held > 0, true)
	resume()
	equal(t, "spent", v.settled(), "0.000105")

	v.provider.Set(llmtest.Behavior{Cut: true})
	g.chat(issue().key, "gpt-test", `,"stream":true`)
	equal(t, "a cut answer costs something", v.settled() != "0.000105", true)
	equal(t, "and is flagged", strings.Contains(v.cli("audit"), "estimated"), true)
}

func TestVaultSurvivesAKill(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	fingerprint := v.addKey("openai")
	g, lic := v.front(""), issue()
	if _, stderr, err := v.try("", v.serveArgs()...); err == nil || !strings.Contains(stderr, "another vault") {
		t.Errorf("a second vault: %v %s", err, stderr)
	}
	g.chat(lic.key, "gpt-test", "").is(200)
	equal(t, "spent", v.settled(), "0.000105")
	release := v.provider.Hold()
	lost := make(chan *reply)
	go func() { lost <- g.chat(lic.key, "dear", "") }()
	eventually(t, "the call is at the provider", func() bool { return v.provider.InFlight() == 1 })
	want := v.show()
	v.kill()
	(<-lost).is(503)
	release()

	credentials := &gateway{t: t, dir: t.TempDir()}
	credentials.write("openai.key", "\ufeff"+providerKeyMark+"-of-openai\r\n")
	v.flags = []string{"--key-file", "sponsor=" + v.sponsor + ",provider=openai,base-url=" + v.provider.URL + ",file=" + credentials.dir + "/openai.key"}
	for range 2 {
		v.run()
		equal(t, "the hold has settled once", v.settled(), (want.Spent + want.Held).String())
		v.terminate()
	}
	v.run()
	g.chat(lic.key, "gpt-test", "").is(200)
	equal(t, "entries for the hold", strings.Count(v.cli("audit"), "hold_expired") > 0, true)

	v.cli("key", "revoke", fingerprint)
	v.kill()
	v.run()
	g.chat(lic.key, "gpt-test", "").is(503)
}

func TestVaultKeepsKeysFromBadProviders(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	v.addKey("openai")
	g, lic := v.front(""), issue()
	elsewhere := llmtest.New(t)
	for _, b := range []llmtest.Behavior{{EchoKey: true}, {EchoKey: true, Gzip: true}} {
		v.provider.Set(b)
		g.chat(lic.key, "gpt-test", "").is(200)
		g.chat(lic.key, "gpt-test", `,"stream":true`).is(200)
	}
	spent := v.settled()
	for status, b := range map[int]llmtest.Behavior{404: {EchoKey: true, Status: 404}, 500: {Status: 500}, 502: {Redirect: elsewhere.URL + "/v1/chat/completions"}} {
		v.provider.Set(b)
		g.chat(lic.key, "gpt-test", "").is(status)
	}
	equal(t, "spent on errors", v.settled(), spent)
	v.provider.Set(llmtest.Behavior{Drop: true})
	g.chat(lic.key, "gpt-test", "").is(502)
	equal(t, "calls that followed a redirect", elsewhere.Calls(), 0)

	untrusted := llmtest.NewTLS(t)
	v.addKeyAt("anthropic", providerKeyMark+"-for-tls", untrusted.URL)
	equal(t, "a call with a bad certificate fails", g.ask("/v1/messages", lic.key, chatBody("claude-test", `,"max_tokens":9`)).status >= 500, true)
	equal(t, "requests past the certificate", untrusted.Calls()+untrusted.Probes(), 0)
}

func TestSponsorsAndKeysCanRunOut(t *testing.T) {
	t.Parallel()
	v := startVault(t, "--max-requests-per-minute", "3")
	first := v.addKey("openai")
	other := strings.TrimSpace(v.cli("sponsor", "create"))
	g, lic, poor := v.front("plan poor {\nsponsor "+other+"\n}"), issue(), issue("poor")
	g.ask("/v1/chat/completions", poor.key, chatBody("gpt-test", ""), "X-License-Sponsor: "+v.sponsor).is(402)
	v.cli("sponsor", "fund", other, "1")
	g.chat(poor.key, "gpt-test", "").is(503).says("no working key")
	equal(t, "calls on another sponsor's key", v.provider.Calls(), 0)

	v.cli("sponsor", "pause", v.sponsor)
	g.chat(lic.key, "gpt-test", "").is(503).says("paused")
	v.cli("sponsor", "resume", v.sponsor)
	equal(t, "passed in a minute", atOnce(5, func(int) *reply { return g.chat(lic.key, "gpt-test", "") })[200], 3)

	v.cli("key", "revoke", first)
	g.chat(lic.key, "gpt-test", "").is(503)
	v.addKeyAt("openai", providerKeyMark+"-refused", v.provider.URL)
	v.addKeyAt("openai", providerKeyMark+"-good", v.provider.URL)
	v.provider.Reject(providerKeyMark + "-refused")
	g.chat(lic.key, "gpt-test", "").is(200)
	g.chat(lic.key, "gpt-test", "").is(200)

	if _, _, err := v.try("", "key", "revoke", "0123456789abcdef"); err == nil {
		t.Error("an unknown key was revoked")
	}
	log := v.cli("audit", "--since", "1h")
	for _, want := range []string{"sponsor_created", "sponsor_funded", "key_registered", "key_probed", "key_revoked", "auth_failure", "throttled", "unknown key id", "after exhaustion"} {
		equal(t, "the audit log has "+want, strings.Contains(log, want), true)
	}
}

func TestProxySocketCannotAdminister(t *testing.T) {
	t.Parallel()
	v := startVault(t)
	for name, want := range map[string]os.FileMode{".": 0o700, "proxy.sock": 0o600, "admin.sock": 0o600} {
		equal(t, "mode of "+name, must(os.Stat(filepath.Join(v.dir, name))).Mode().Perm(), want)
	}
	direct := &gateway{t: t, address: "vault", client: &http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("unix", filepath.Join(v.dir, "proxy.sock"))
		},
	}}}
	order := `Tollgate-Order: {"id":"` + v.sponsor + `","amount":5}`
	direct.ask("/sponsor/fund", "", "", order).is(403)
	direct.ask("/sponsor/fund", "", "", order, "X-License-Id: someone", "X-License-Sponsor: "+v.sponsor).is(404)
	equal(t, "funds", v.show().Funded.String(), "100.00")
}
