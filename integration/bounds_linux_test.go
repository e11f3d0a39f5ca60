package integration

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat/keysattest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// These tests go past the limits in docs/bounds.md, with input that has no end
// where the limit is a size. A program that read on would die at its memory cap.

// endless yields one byte for ever.
type endless byte

func (e endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e)
	}
	return len(p), nil
}

// postEndless sends a body that begins with start and has no end.
func postEndless(t *testing.T, network, address, path, start string, headers ...string) *reply {
	return postUnfinished(t, network, address, path, io.MultiReader(strings.NewReader(start), endless('a')), headers...)
}

// postUnfinished sends part as the start of a body, and never its end. Unlike
// Go's client, it reads the answer whatever becomes of its writes.
func postUnfinished(t *testing.T, network, address, path string, part io.Reader, headers ...string) *reply {
	conn := must(net.Dial(network, address))
	defer conn.Close()
	defer context.AfterFunc(t.Context(), func() { conn.Close() })()
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	host := address
	if network == "unix" {
		host = "127.0.0.1"
	}
	go func() {
		fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: %s\r\n%s\r\n\r\n", path, host, strings.Join(append(headers, "Transfer-Encoding: chunked"), "\r\n"))
		_, _ = io.Copy(httputil.NewChunkedWriter(conn), part) // until it is refused
	}()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	return (&gateway{t: t}).read("POST "+path, resp, err)
}

const asJSON = "Content-Type: application/json"

func TestEndlessBodiesAreRefused(t *testing.T) {
	t.Parallel()
	kg, module := keygentest.NewServer(t), adapterOf(0x20, 0)
	g := prepare(t, setup{site: "license_bridge {\nprofile p {\nKEYSAT\n}\n}\nlicense_console /console* {\ntoken " + consoleToken + "\n}\n" +
		"@guarded not path /v1/* /console*\nlicense @guarded {\nKEYSAT\nfrom bearer\nfrom cookie lic\n" + keygenBlock(kg, "webhook /hook") + "\n" + biscuitBlock("adapters_dir .") + "\n}\nreverse_proxy UPSTREAM"})
	g.write("echo.wasm", module)
	g.run()
	capMemory(t, g.process)
	post := func(path, start string, headers ...string) *reply {
		return postEndless(t, "tcp", g.address, path, start, headers...)
	}
	pinned := "Authorization: Bearer " + must(capability.Mint(issuerKey, capability.Grant{AdapterHash: fmt.Sprintf("%x", sha256.Sum256([]byte(module)))}))

	post("/", "").denied(401, "MISSING_LICENSE")
	post("/hook", "").is(413).says("1 MiB")
	post("/", "", pinned).denied(400, "BAD_REQUEST").says("at most")
	post("/.license/key", "key=", asBrowser, "Content-Type: application/x-www-form-urlencoded").is(400).says("64 KiB")
	post("/v1/validate-key", `{"licenseKey":"`, asJSON).is(413)
	post("/console", `{"action":"`, "Authorization: Bearer "+consoleToken).is(400)
	postEndless(t, "unix", strings.TrimPrefix(g.admin(), "unix/"), "/license/revoke", `{"ids":["`, asJSON).is(400).says("64 MiB")

	// Each is within its own limit for a while, and together they would pass the cap.
	together := atOnce(200, func(int) *reply { return post("/", "", pinned) })
	equal(t, "adapters' bodies refused", together[400]+together[503], 200)
	g.get("/", issue().key).passes()

	c := startControlPlane(t)
	capMemory(t, c.process)
	postEndless(t, "tcp", c.address, "/heartbeat", `{"sidecar_id":"`, "Authorization: Bearer "+c.printed("gateway_token")).is(400)
	postEndless(t, "tcp", c.address, "/revoke", `{"license_id":"`, "Authorization: Bearer "+c.printed("admin_token")).is(400)

	v := startVault(t)
	v.addKey("openai")
	capMemory(t, v.process)
	postEndless(t, "unix", filepath.Join(v.dir, "proxy.sock"), "/v1/chat/completions", `{"model":"`, asJSON,
		"X-License-Id: "+issue().id, "X-License-Sponsor: "+v.sponsor).is(413).says("20 MiB")
}

func TestEndlessAnswersAreRefused(t *testing.T) {
	t.Parallel()
	talker := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.Copy(w, endless(' ')) // until the caller hangs up
	}))
	t.Cleanup(talker.Close)
	kg, ks := keygentest.NewServer(t), keysattest.NewServer(t)
	sources := strings.NewReplacer(kg.URL, talker.URL, ks.URL, talker.URL).Replace(keygenBlock(kg, "timeout 1h") + "\n" + keysatOnlineBlock(ks, "timeout 1h"))
	g := start(t, setup{license: sources})
	capMemory(t, g.process)
	g.get("/", kg.Add(keygentest.License{}).Key).denied(503, "VALIDATION_ERROR")
	g.get("/", ks.Add(keysattest.License{}).Key).denied(503, "VALIDATION_ERROR")

	g.reload(setup{license: "KEYSAT", app: "control_plane " + talker.URL + " {\ntoken a-token-of-some-length\npublic_key " + issuerPublic + "\ninterval 1s\n}"})
	eventually(t, "the gateway is in lockdown", func() bool {
		return g.do(g.request(http.MethodPost, "/", issue().key, nil)).Error.Code == "LOCKDOWN"
	})

	v := startVault(t)
	capMemory(t, v.process)
	v.addKeyAt("openai", providerKeyMark, talker.URL)
	equal(t, "the state of a key whose model list has no end", v.key().State, "registered")
}

func TestOversizedRequestsAreRefused(t *testing.T) {
	t.Parallel()
	kg, ks := keygentest.NewServer(t), keysattest.NewServer(t)
	g := prepare(t, setup{license: keysatOnlineBlock(ks, "") + "\n" + keygenBlock(kg, "") + "\n" + biscuitBlock("")})
	g.edit("Caddyfile", "servers {", "servers {\nmax_header_size 256KiB")
	g.run()
	capMemory(t, g.process)

	g.get("/", strings.Repeat("a", 300<<10)).is(431)
	g.get("/", strings.Repeat("a", 128<<10+1)).denied(400, "BAD_REQUEST")
	g.get("/", strings.Repeat("a", 16<<10+1)).denied(403, "INVALID_LICENSE")
	g.get("/", ks.Add(keysattest.License{}).Key, "X-License-Fingerprint: "+strings.Repeat("a", 1025)).denied(403, "INVALID_LICENSE")
	g.get("/%"+strings.Repeat("25", 40)+"41", mint()).denied(400, "BAD_REQUEST")
	g.get("/", mint()+strings.Repeat("A", capability.MaxSize)).denied(403, "INVALID_LICENSE")
	equal(t, "calls to the issuers", kg.Calls().Total+len(ks.Requests()), 0)

	// Of the default 60 calls, one address's unknown keys get 15.
	flood := atOnce(300, func(int) *reply { return g.get("/", rand.Text()) })
	equal(t, "made-up keys refused", flood[403]+flood[503], 300)
	if calls := kg.Calls().Total; calls > 60 {
		t.Errorf("made-up keys cost %d calls", calls)
	}
	g.get("/", mint()).passes()
}

func TestEndlessFilesAreRefused(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.cli("license", "keygen", "--out", "keys")
	for _, name := range []string{"huge", "adapters/huge.wasm"} {
		path := filepath.Join(g.dir, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		g.write(name, "")
		check(t, os.Truncate(path, 64<<30)) // which takes no room on the disk
	}
	refuses := func(limit, program string, args ...string) {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		cmd := command(ctx, g.dir, program, args...)
		cmd.Path, cmd.Args = must(exec.LookPath("sh")), append([]string{"sh", "-c", fmt.Sprintf(`ulimit -d %d && exec "$@"`, memoryCap()>>10), "sh"}, cmd.Args...)
		cmd.Stdin = endless('a')
		if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), limit) {
			t.Errorf("%v: got %v, want a failure that says %q:\n%.2000s", args, err, limit, out)
		}
	}
	refuses("64 KiB", "tollgate", "license", "issue", "--key", "huge", "--product", "acme")
	refuses("64 MiB", "tollgate", "license", "issue", "--key", "keys/issuer.key", "--product", "acme", "--csv", "-")
	refuses("32 MiB", "tollgate", "license", "revoke", "-")
	refuses("MiB", "tollgate", "license", "inspect", "-")
	refuses("MiB", "tollgate", "license", "inspect", "--file", "huge")
	refuses("MiB", "tollgate", "license", "token", "inspect", "-")
	refuses("1 MiB", "tollgate", "license", "bridge", "huge")
	refuses("1 MiB", "tollgate", "license", "sidecar", "--config-file", "huge")
	refuses("8 MiB", "tollgate-vault", "serve", "--dir", "vault", "--prices", "huge", "--allow-unhardened")
	for _, c := range []struct {
		limit string
		setup setup
	}{
		{"64 KiB", setup{license: "keysat {\npublic_key ./huge\nproduct acme\n}"}},
		{"10 MiB", setup{license: biscuitBlock("adapters_dir adapters")}},
		{"4 MiB", setup{license: "KEYSAT\nfrom cookie lic\nkey_page {\ntemplate huge\n}"}},
		{"4 MiB", setup{license: "KEYSAT", app: "secret the-same-on-all-nodes\nredis rediss://" + freeAddress() + " {\nca huge\n}"}},
	} {
		g.configure(c.setup)
		refuses(c.limit, "tollgate", "validate", "--config", "Caddyfile")
	}
}
