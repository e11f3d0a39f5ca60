package integration

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func biscuitBlock(more string) string {
	return "biscuit {\npublic_key " + issuerPublic + "\n" + more + "\n}"
}

func mint(entitlements ...string) string {
	return must(capability.Mint(issuerKey, capability.Grant{Entitlements: entitlements}))
}

func narrow(token string, operations ...string) string {
	return must(capability.Attenuate(token, capability.Grant{Operations: operations}))
}

func blockIDs(token string) []string {
	contents, _, _ := capability.Inspect(token)
	return contents.BlockIDs
}

func TestDerivedTokensShareOneLicense(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT\n" + biscuitBlock("policy `deny if operation($m, \"/admin\")`\npolicy allow if true") + "\nrequire /pro pro\nquota 6 total"})
	root := mint("pro")
	child, sibling := narrow(root, "GET /a*"), narrow(root, "GET /a")
	grandchild := narrow(child, "GET /a")
	g.get("/", issue().key).passes()

	got := g.get("/pro", root, "X-VAC-Anything: x").passes()
	equal(t, "id", got.Header.Get("X-License-Id"), blockIDs(root)[0])
	equal(t, "X-VAC-Anything", got.Header.Get("X-VAC-Anything"), "")
	g.get("/pro", mint()).denied(403, "FEATURE_DISABLED")
	g.get("/pro", must(capability.Attenuate(mint(), capability.Grant{Datalog: []string{`entitlement("pro")`}}))).denied(403, "FEATURE_DISABLED")
	g.get("/b", child).denied(403, "POLICY_VIOLATION").says("Policy violation")
	g.get("/admin", root).denied(403, "POLICY_VIOLATION")
	g.get("/admin;x", root).denied(403, "POLICY_VIOLATION")
	_, stranger, _ := ed25519.GenerateKey(nil)
	g.get("/", must(capability.Mint(stranger, capability.Grant{}))).denied(403, "INVALID_LICENSE")
	g.get("/", must(capability.Attenuate(root, capability.Grant{ExpiresAt: time.Now().Add(-time.Minute)}))).denied(403, "LICENSE_EXPIRED")

	chain := func(tokens ...string) string { return "X-VAC-Delegation: " + strings.Join(tokens, ", ") }
	g.get("/a", grandchild, chain(root, child), chain(grandchild)).passes()
	g.get("/a", grandchild, chain(root, sibling, grandchild)).denied(403, "POLICY_VIOLATION").says("does not derive")
	g.get("/a", grandchild, chain(root, child)).denied(403, "POLICY_VIOLATION").says("bearer")

	g.cli("license", "revoke", blockIDs(child)[1])
	g.get("/a", child).denied(403, "LICENSE_REVOKED")
	g.get("/a", strings.TrimRight(grandchild, "=")).denied(403, "LICENSE_REVOKED")
	equal(t, "passed, of the root's quota", atOnce(20, func(int) *reply { return g.get("/a", sibling) })[200], 4)
	g.cli("license", "revoke", fmt.Sprintf("%x", sha256.Sum256([]byte(sibling))))
	g.get("/a", sibling).denied(403, "LICENSE_REVOKED")
}

func TestRevokingABlockCutsItsStreams(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock("")})
	child := narrow(mint(), "GET /events")
	events := g.openEvents(child)
	g.cli("license", "revoke", blockIDs(child)[1])
	if _, err := io.ReadAll(events); err == nil || strings.Contains(err.Error(), "Timeout") {
		t.Errorf("the stream was not cut: %v", err)
	}
}

const searchBeforeCharge = "policy `allow if operation(\"GET\", $path)`\n" +
	"policy `allow if operation(\"POST\", \"/charge\"), prior_event(\"GET /search\", $id, $at)`\n"

// A workflow does as the VAC client does: it keeps every receipt, and sends them all.
type workflow struct {
	token, id string
	receipts  []string
}

func (w *workflow) send(g *gateway, method, path string) *reply {
	return g.do(g.request(method, path, w.token, nil, "X-Correlation-ID: "+w.id, "X-VAC-Receipt: "+strings.Join(w.receipts, ",")))
}

func (w *workflow) step(g *gateway, method, path string) *reply {
	r := w.send(g, method, path)
	w.receipts = append(w.receipts, r.header.Values("X-VAC-Receipt")...)
	return r
}

func TestReceipts(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\n" + biscuitBlock(searchBeforeCharge+"receipts") + "\n}\nreverse_proxy UPSTREAM {\nheader_down X-VAC-Receipt forged\n}"})
	w := &workflow{token: mint(), id: uuid.NewString()}
	w.step(g, http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION").says("prior_event")
	w.step(g, http.MethodGet, "/status/404").is(404).has("X-VAC-Receipt", "")
	w.step(g, http.MethodGet, "/searchx").passes()
	w.step(g, http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION")
	w.step(g, http.MethodGet, "/search").passes()
	g.restart()
	equal(t, "receipts at the upstream", w.step(g, http.MethodPost, "/charge").passes().Header.Get("X-VAC-Receipt"), "")

	(&workflow{narrow(w.token, "POST /charge"), w.id, w.receipts}).send(g, http.MethodPost, "/charge").passes()
	(&workflow{mint(), w.id, w.receipts}).send(g, http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION").says("another token's")
	(&workflow{w.token, uuid.NewString(), w.receipts}).send(g, http.MethodPost, "/charge").denied(409, "CORRELATION_MISMATCH")
}

func TestOneSearchBuysOneChargeInAFleet(t *testing.T) {
	t.Parallel()
	block := biscuitBlock(searchBeforeCharge + "receipts single_use")
	shared := setup{license: block, app: "secret the-same-on-all-nodes\nredis " + redistest.Start(t).URL + " {\ntimeout 10s\n}"}
	alone := start(t, setup{license: block})
	for _, nodes := range [][2]*gateway{{alone, alone}, {start(t, shared), start(t, shared)}} {
		w := &workflow{token: mint(), id: uuid.NewString()}
		w.step(nodes[0], http.MethodGet, "/search").passes()
		w.step(nodes[0], http.MethodGet, "/other").passes()
		equal(t, "charges", atOnce(20, func(i int) *reply { return w.send(nodes[i%2], http.MethodPost, "/charge") })[200], 1)
		nodes[1].restart()
		w.step(nodes[1], http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION").says("prior_event")
		w.step(nodes[0], http.MethodGet, "/search").passes()
		w.step(nodes[1], http.MethodPost, "/charge").passes()
	}
}

func TestReplayCache(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock(searchBeforeCharge + "receipts\nreplay_cache 5m")})
	w := &workflow{token: mint(), id: uuid.NewString()}
	g.get("/search", w.token).denied(403, "POLICY_VIOLATION").says("X-Correlation-ID")
	w.step(g, http.MethodGet, "/search").passes()
	w.step(g, http.MethodPost, "/charge").passes()
	w.step(g, http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION").says("already")
	(&workflow{token: mint(), id: w.id}).step(g, http.MethodGet, "/search").passes()
}

func TestParallelChargesShareOutTheirReceipts(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock(searchBeforeCharge + "receipts single_use")})
	equal(t, "the warning about logs", g.log.has("X-Vac-Delegation delete"), true)
	w := &workflow{token: mint(), id: uuid.NewString()}
	for range 4 {
		w.step(g, http.MethodGet, "/search").passes()
	}
	equal(t, "charges", atOnce(10, func(int) *reply { return w.send(g, http.MethodPost, "/charge") })[200], 4)
}
