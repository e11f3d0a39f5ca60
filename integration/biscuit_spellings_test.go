package integration

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/google/uuid"
)

func TestKeysAndTokensAsTheLibrariesPrintThem(t *testing.T) {
	t.Parallel()
	key := fmt.Sprintf("ed25519/%x", issuerKey.Public())
	g := start(t, setup{license: "KEYSAT\nbiscuit {\npublic_key " + key + "\n}"})
	root := mint()
	equal(t, "id", g.get("/", "biscuit:"+root).passes().Header.Get("X-License-Id"), blockIDs(root)[0])
	equal(t, "inspect", g.cli("license", "inspect", "--public-key", key, "biscuit:"+root), g.cli("license", "inspect", "--public-key", issuerPublic, root))
	child := strings.TrimSpace(g.cli("license", "token", "attenuate", "--allow", "GET /", "biscuit:"+root))
	g.get("/", child, "X-VAC-Delegation: biscuit:"+root+", biscuit:"+child).passes()

	g.revoke(fmt.Sprintf("%x", sha256.Sum256([]byte(child))))
	g.get("/", "biscuit:"+child).denied(403, "LICENSE_REVOKED")
	sibling := strings.TrimSpace(g.cli("license", "token", "attenuate", "--allow", "GET /", root))
	g.revoke(fmt.Sprintf("%x", sha256.Sum256([]byte("biscuit:"+sibling))))
	g.get("/", sibling).denied(403, "LICENSE_REVOKED")

	g.write("library.key", libraryRoot+"\n")
	token, note, err := g.try("license", "token", "mint", "--key", "library.key", "--datalog", `roles(["guest"])`)
	check(t, err)
	g.get("/", strings.TrimSpace(token)).passes()
	equal(t, "a warning that the brackets are a set", strings.Contains(note, "is read as a set"), true)
	g.fails("private key", "license", "inspect", "--public-key", libraryRoot, root)
	g.fails("compressed point", "license", "inspect", "--public-key", "secp256r1/00", root)
}

func TestOldDatalogKeepsItsMeaningBesideTheNew(t *testing.T) {
	t.Parallel()
	const unequalTypes = `check if operation($method, $path), $method != 1`
	for text, status := range map[string]int{unequalTypes: 403, unequalTypes + " // datalog 3.3": 200} {
		start(t, setup{license: biscuitBlock("policy `" + text + "`")}).get("/", mint()).is(status)
		g := start(t, setup{license: biscuitBlock("")})
		g.get("/", strings.TrimSpace(g.cli("license", "token", "attenuate", "--datalog", text, mint()))).is(status)
	}
}

func TestTheStepLimitCoversClosures(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock("")})
	for _, collection := range []string{`[1, "a"]`, `{1: 0, 2: 0}`} {
		nested := func(depth int) string {
			text := "true"
			for i := range depth {
				text = fmt.Sprintf("%s.all($x%d -> %s)", collection, i, text)
			}
			return strings.TrimSpace(g.cli("license", "token", "attenuate", "--datalog", "check if "+text, mint()))
		}
		g.get("/", nested(3)).passes()
		g.get("/", nested(25)).denied(403, "POLICY_VIOLATION").says("the token's rules and checks take too much work")
	}
}

func TestAnySpellingOfACorrelationID(t *testing.T) {
	t.Parallel()
	policy := "policy `allow if operation(\"GET\", $path) or correlation_id($id), prior_event(\"GET /search\", $id, $at)`\n"
	g := start(t, setup{license: biscuitBlock(policy + "receipts\nreplay_cache 5m")})
	id := uuid.NewString()
	spellings := []string{strings.ReplaceAll(id, "-", ""), id, strings.ToUpper(id), "{" + id + "}", "urn:uuid:" + id}
	for _, first := range spellings {
		w := &workflow{token: mint(), id: first}
		w.step(g, http.MethodGet, "/search").passes()
		for i, spelling := range spellings {
			w.id = spelling
			w.send(g, http.MethodPost, fmt.Sprint("/charge/", i)).passes()
			w.send(g, http.MethodGet, "/search").denied(403, "POLICY_VIOLATION").says("already")
		}
		w.id = strings.ReplaceAll(uuid.NewString(), "-", "")
		w.send(g, http.MethodPost, "/charge").denied(409, "CORRELATION_MISMATCH")
	}
}

func TestADenialNamesTheLimitOnReceipts(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{})
	g.runSidecar("--policy", `allow if operation("GET", $path) or prior_event("GET /search", $id, $at)`)
	w := &workflow{token: mint(), id: uuid.NewString()}
	w.step(g, http.MethodGet, "/search").passes()
	for range 31 {
		w.step(g, http.MethodGet, "/other").passes()
	}
	w.step(g, http.MethodPost, "/charge").passes()
	w.send(g, http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION").says("prior_event", "last 32 receipts")
}

func TestVACsOwnSidecarNeedsAnOptIn(t *testing.T) {
	t.Parallel()
	send := func(c *controlPlane, method, path, token, body string) *reply {
		client := &gateway{t: t, address: c.address, client: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}
		return client.do(client.request(method, path, token, strings.NewReader(body)))
	}
	beat := `{"sidecar_id":"` + uuid.NewString() + `","session_key_pub":"` + strings.Repeat("A", 43) + `=","timestamp":1}`
	send(startControlPlane(t), "POST", "/heartbeat", "", beat).is(401)

	c := startControlPlane(t, "--unauthenticated-heartbeats")
	id := sha256.Sum256([]byte(mint()))
	revoke := fmt.Sprintf(`{"token_id":"%x"}`, id)
	c.call("admin", "POST", "/revoke", revoke).is(200)
	send(c, "POST", "/heartbeat", "", beat).is(200).says(`"healthy":true`, `"revoked_token_ids":[`+string(must(json.Marshal(id)))+`]`)
	send(c, "POST", "/heartbeat", "a-token-that-is-wrong", beat).is(401)
	send(c, "GET", "/sidecars", "", "").is(401)
	for _, path := range []string{"/revoke", "/restore", "/kill", "/revive"} {
		send(c, "POST", path, "", revoke).is(401)
	}
}
