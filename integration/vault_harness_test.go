package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	vaultprocess "github.com/tollgate-gateway/tollgate/internal/vault"
	"github.com/tollgate-gateway/tollgate/internal/vault/books"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

// vaultPrices makes the fake provider's usual answer cost $0.000105, and a
// thousand tokens of "dear" $0.49.
const vaultPrices = `{
	"gpt-test": {"input": 3, "output": 15, "cache_read": 0.3, "cache_write": 3.75, "max_output": 8192},
	"claude-test": {"input": 3, "output": 15, "cache_read": 0.3, "cache_write": 3.75, "max_output": 8192},
	"gemini-test": {"input": 3, "output": 15, "cache_read": 0.3, "max_output": 8192},
	"embed-test": {"input": 3, "output": 0},
	"dear": {"input": 0.001, "output": 490, "max_output": 1000}
}`

// providerKeyMark is in every provider key, and must never come out.
const providerKeyMark = "provider-secret"

// A vault is a tollgate-vault process, with one sponsor that has $100, and a fake provider.
type vault struct {
	*process
	t        *testing.T
	home     string
	dir      string
	flags    []string
	log      *logBuffer
	provider *llmtest.Server
	sponsor  string
}

func startVault(t *testing.T, flags ...string) *vault {
	t.Helper()
	v := &vault{t: t, home: shortTempDir(t), flags: flags, log: newLog(t), provider: llmtest.New(t)}
	v.dir = filepath.Join(v.home, "vault")
	(&gateway{t: t, dir: v.home}).write("prices.json", vaultPrices)
	v.run()
	v.sponsor = strings.TrimSpace(v.cli("sponsor", "create"))
	v.cli("sponsor", "fund", v.sponsor, "100")
	return v
}

func (v *vault) serveArgs() []string {
	return append([]string{"serve", "--dir", v.dir, "--prices", "prices.json", "--allow-unhardened"}, v.flags...)
}

func (v *vault) run() {
	v.t.Helper()
	const ready = "the vault is serving"
	before := v.log.count(ready)
	v.process = spawn(v.t, command(context.Background(), v.home, "tollgate-vault", v.serveArgs()...), v.log)
	eventually(v.t, "the vault serves", func() bool { return v.log.count(ready) > before || !v.running() })
	if !v.running() {
		v.t.Fatal("the vault did not start")
	}
}

// try runs a command on the vault. All that it prints is kept in the log too.
func (v *vault) try(stdin string, args ...string) (stdout, stderr string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	var out, errs bytes.Buffer
	cmd := command(ctx, v.home, "tollgate-vault", append(args, "--dir", v.dir)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &out, &errs
	err = cmd.Run()
	must(v.log.Write(append(out.Bytes(), errs.Bytes()...)))
	return out.String(), errs.String(), err
}

// fails runs a command that must fail, and say why.
func (v *vault) fails(reason, stdin string, args ...string) {
	v.t.Helper()
	if _, stderr, err := v.try(stdin, args...); err == nil || !strings.Contains(stderr, reason) {
		v.t.Errorf("tollgate-vault %v: got %v, want a failure that says %q:\n%s", args, err, reason, stderr)
	}
}

func (v *vault) feed(stdin string, args ...string) string {
	v.t.Helper()
	stdout, stderr, err := v.try(stdin, args...)
	if err != nil {
		v.t.Fatalf("tollgate-vault %v: %v\n%s", args, err, stderr)
	}
	return stdout
}

func (v *vault) cli(args ...string) string {
	v.t.Helper()
	return v.feed("", args...)
}

// addKey registers the sponsor's key for a provider, and returns its fingerprint.
func (v *vault) addKey(provider string) string {
	v.t.Helper()
	return v.addKeyAt(provider, providerKeyMark+"-of-"+provider, v.provider.URL)
}

func (v *vault) addAllKeys() {
	v.t.Helper()
	for _, provider := range []string{"openai", "anthropic", "google"} {
		v.addKey(provider)
	}
}

// setPrices has the running vault read another price file.
func (v *vault) setPrices(text string) {
	v.t.Helper()
	const done = "the prices were read again"
	before := v.log.count(done)
	(&gateway{t: v.t, dir: v.home}).write("prices.json", text)
	v.signal(syscall.SIGHUP)
	eventually(v.t, done, func() bool { return v.log.count(done) > before })
}

// usage waits for the calls of a running vault to settle, and returns the report.
func (v *vault) usage(flags ...string) (lines []vaultprocess.Usage) {
	v.t.Helper()
	if v.running() {
		v.settled()
	}
	check(v.t, json.Unmarshal([]byte(v.cli(append([]string{"usage", "--format", "json"}, flags...)...)), &lines))
	return lines
}

func (v *vault) usageOf(license string) vaultprocess.Usage {
	v.t.Helper()
	lines := v.usage("--by", "license")
	return lines[slices.IndexFunc(lines, func(u vaultprocess.Usage) bool { return u.License == license })]
}

func (v *vault) addKeyAt(provider, key, baseURL string) string {
	v.t.Helper()
	v.provider.Accept(key)
	return strings.TrimSpace(v.feed(key+"\n", "key", "add", "--sponsor", v.sponsor, "--provider", provider, "--base-url", baseURL))
}

// route is the directive that leads to the vault.
func (v *vault) route() string { return "reverse_proxy unix/" + filepath.Join(v.dir, "proxy.sock") }

// front starts a gateway whose licenses the sponsor pays for. When the test
// ends, no provider key may be in any file or output of either.
func (v *vault) front(options string) *gateway {
	g := start(v.t, setup{site: "license {\nKEYSAT\nsponsor " + v.sponsor + "\n" + options + "\n}\n" + v.route()})
	v.t.Cleanup(func() {
		g.keepsSecret(providerKeyMark)
		(&gateway{t: v.t, dir: v.home, log: v.log}).keepsSecret(providerKeyMark, promptMark)
	})
	return g
}

func (v *vault) show() (s books.Sponsor) {
	v.t.Helper()
	check(v.t, json.Unmarshal([]byte(v.cli("sponsor", "show", v.sponsor, "--format", "json")), &s))
	return s
}

// settled waits until nothing is held, and returns what the sponsor has spent.
func (v *vault) settled() string {
	v.t.Helper()
	var s books.Sponsor
	eventually(v.t, "all holds have settled", func() bool { s = v.show(); return s.Held == 0 })
	return s.Spent.String()
}

const promptMark = "a private prompt"

func chatBody(model, more string) string {
	return `{"model":"` + model + `","messages":[{"role":"user","content":"` + promptMark + `"}]` + more + `}`
}

// ask makes a call to an LLM route. Whatever the answer, it may hold no provider key.
func (g *gateway) ask(path, key, body string, headers ...string) *reply {
	r := g.do(g.request(http.MethodPost, path, key, strings.NewReader(body), append(headers, "Content-Type: application/json")...))
	if got := r.body + strings.Join(r.header["X-Echo"], ""); strings.Contains(got, providerKeyMark) {
		g.t.Errorf("the client got a provider key: %s", got)
	}
	return r
}

func (g *gateway) chat(key, model, more string) *reply {
	return g.ask("/v1/chat/completions", key, chatBody(model, more))
}
