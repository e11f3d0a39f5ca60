package integration

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
)

func TestCostlyTokensAreDenied(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: biscuitBlock("policy `deny if amount($a), $a > 100`\npolicy allow if true")})
	capMemory(t, g.process)
	var facts strings.Builder
	for i := range 60 {
		fmt.Fprintf(&facts, "n(%d);", i)
	}
	for _, code := range []string{
		"check if n($a), n($b), n($c), n($d), n($e), false",
		"m($a, $b, $c) <- n($a), n($b), n($c); check if false",
		"reject if n($a), n($b), n($c), {1: [2]}.any($e -> $e == $a).try_or(false)",
		`check if n($a), n($b), n($c), "` + strings.Repeat("a", 300) + `".matches("(a?){100}[bc]")`,
	} {
		token := must(capability.Attenuate(mint(), capability.Grant{Datalog: []string{facts.String() + code}}))
		g.get("/", token).denied(403, "POLICY_VIOLATION").says("work")
	}
	// An error in a deny policy must not let the request through.
	g.get("/", must(capability.Mint(issuerKey, capability.Grant{Datalog: []string{`amount("500")`}}))).denied(403, "POLICY_VIOLATION")
	g.get("/", mint()).passes()
}

// searchedAt makes the receipt that a gateway with secret gave for a search at
// some time. It pins the format, which receipts in clients' hands rely on.
func searchedAt(secret string, w *workflow, at time.Time) string {
	period := at.Truncate(5 * time.Minute).Unix()
	seed := must(hkdf.Key(sha256.New, []byte(secret), nil, fmt.Sprint("tollgate receipt 1 ", period), ed25519.SeedSize))
	return must(capability.MintReceipt(ed25519.NewKeyFromSeed(seed), uint32(period), []capability.Fact{
		{Name: "prior_event", Terms: []capability.Term{capability.String("GET /search"), capability.String(w.id), capability.Integer(at.Unix())}},
		{Name: "receipt", Terms: []capability.Term{capability.Integer(1), capability.String(blockIDs(w.token)[0]), capability.String(uuid.NewString())}},
	}))
}

func TestReceiptsAge(t *testing.T) {
	t.Parallel()
	const secret = "the-same-on-all-nodes"
	g := start(t, setup{license: biscuitBlock(searchBeforeCharge + "receipts"), app: "secret " + secret})
	aged := func(secret string, age time.Duration) *workflow {
		w := &workflow{token: mint(), id: uuid.NewString()}
		w.receipts = []string{searchedAt(secret, w, time.Now().Add(-age))}
		return w
	}
	// After five minutes, the key that signed a receipt is always an earlier one.
	aged(secret, 301*time.Second).send(g, http.MethodPost, "/charge").passes()
	aged("the-secret-of-another", 0).send(g, http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION").says("Receipt verification failed")
	aged(secret, -2*time.Minute).send(g, http.MethodPost, "/charge").denied(403, "POLICY_VIOLATION")
	for _, age := range []time.Duration{332 * time.Second, time.Hour} {
		w := aged(secret, age)
		w.step(g, http.MethodPost, "/charge").denied(403, "RECEIPT_EXPIRED").says("expired")
		w.step(g, http.MethodGet, "/search").passes()
		w.step(g, http.MethodPost, "/charge").passes()
	}
}

func TestReceiptWorksOnAnotherNodeAfterARotation(t *testing.T) {
	t.Parallel()
	s := setup{license: biscuitBlock(searchBeforeCharge + "receipts\nreceipt_rotation 1s"), app: "secret the-same-on-all-nodes"}
	first, second := start(t, s), start(t, s)
	keyOf := func(r *reply) (id uint32) {
		_, _ = capability.ReadReceipt(r.header.Get("X-VAC-Receipt"), func(keyID uint32) ed25519.PublicKey { id = keyID; return nil })
		return id
	}
	w := &workflow{token: mint(), id: uuid.NewString()}
	key := keyOf(w.step(first, http.MethodGet, "/search"))
	eventually(t, "the key has rotated", func() bool { return keyOf(w.send(second, http.MethodGet, "/other")) > key })
	w.step(second, http.MethodPost, "/charge").passes()
}

// adapterOf wraps the body of extract_facts, in WASM's binary form, in a module.
func adapterOf(code ...byte) string {
	const head = "\x00asm\x01\x00\x00\x00" + "\x01\x07\x01\x60\x02\x7f\x7f\x01\x7f" + "\x03\x02\x01\x00" + "\x05\x03\x01\x00\x01" +
		"\x07\x1a\x02\x06memory\x02\x00\x0dextract_facts\x00\x00"
	return head + string([]byte{10, byte(len(code) + 4), 1, byte(len(code) + 2), 0}) + string(code) + "\x0b"
}

func TestAdaptersAreConfined(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: biscuitBlock("adapters_dir .\npolicy `allow if total(5)`")})
	install := func(name, module string) (post func(body string) *reply) {
		g.write(name+".wasm", module)
		token := must(capability.Mint(issuerKey, capability.Grant{AdapterHash: fmt.Sprintf("%x", sha256.Sum256([]byte(module)))}))
		return func(body string) *reply { return g.do(g.request(http.MethodPost, "/", token, strings.NewReader(body))) }
	}
	echo := install("echo", adapterOf(0x20, 0))                            // return ptr
	endless := install("endless", adapterOf(0x03, 0x40, 0x0c, 0, 0x0b, 0)) // loop { br 0 }
	// if memory.grow(1024) == -1 { unreachable }; return ptr
	greedy := install("greedy", adapterOf(0x41, 0x80, 0x08, 0x40, 0, 0x41, 0x7f, 0x46, 0x04, 0x40, 0, 0x0b, 0x20, 0))
	g.run()
	capMemory(t, g.process)

	const total = `{"fact":"total","args":["5"]}`
	echo("[" + total + "]").passes()
	echo("["+total+`,{"fact":"prior_event","args":["x"]}]`).denied(403, "POLICY_VIOLATION").says("adapter")
	echo("["+strings.Repeat(total+",", 32)+total+"]").denied(403, "POLICY_VIOLATION").says("adapter")
	echo("["+total+`,{"fact":"many","args":[`+strings.Repeat(`"a",`, 8)+`"a"]}]`).denied(403, "POLICY_VIOLATION").says("adapter")
	echo("["+total+`,{"fact":"long","args":["`+strings.Repeat("a", 1025)+`"]}]`).denied(403, "POLICY_VIOLATION").says("adapter")
	echo("["+total+"]"+strings.Repeat(" ", 256<<10)).denied(403, "POLICY_VIOLATION").says("adapter")
	echo("["+total+"]"+strings.Repeat("\x00", 10<<20)).denied(400, "BAD_REQUEST")
	greedy("["+total+"]").denied(403, "POLICY_VIOLATION").says("adapter")
	endless("["+total+"]").denied(403, "POLICY_VIOLATION").says("adapter")
	equal(t, "requests that got through", g.upstream.calls.Load(), 1)
}
