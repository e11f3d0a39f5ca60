package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func keygenBlock(kg *keygentest.Server, more string) string {
	return fmt.Sprintf("keygen {\nurl %s\naccount %s\npublic_key %s\nproduct %s\n%s\n}", kg.URL, kg.Account, kg.PublicKey, kg.Product, more)
}

func TestKeygenVerdictsAndEntitlements(t *testing.T) {
	t.Parallel()
	for _, withToken := range []bool{false, true} {
		t.Run(fmt.Sprint("token=", withToken), func(t *testing.T) {
			t.Parallel()
			kg := keygentest.NewServer(t)
			token := ""
			if withToken {
				token = "token " + kg.Token
			}
			g := start(t, setup{license: keygenBlock(kg, token) + "\nrequire /a A\nrequire /b B\nrequire_any /c B LAST"})
			codes := []string{"A"}
			for i := range 150 { // more than one page
				codes = append(codes, fmt.Sprint("CODE_", i))
			}
			lic := kg.Add(keygentest.License{Entitlements: append(codes, "LAST")})
			round := func() {
				g.get("/b", lic.Key).denied(403, "FEATURE_DISABLED").says("B")
				equal(t, "id", g.get("/a", lic.Key).passes().Header.Get("X-License-Id"), lic.ID)
				g.get("/c", lic.Key).passes()
				g.get("/", lic.Key).passes()
			}
			round()
			before := kg.Calls().Total
			round()
			equal(t, "calls for what is known", kg.Calls().Total-before, 0)

			g.get("/", "no-such-key").denied(403, "INVALID_LICENSE")
			g.get("/", kg.Add(keygentest.License{Suspended: true}).Key).denied(403, "LICENSE_SUSPENDED")
			g.get("/", kg.Add(keygentest.License{Expiry: time.Now().Add(-time.Hour)}).Key).denied(403, "LICENSE_EXPIRED")
			g.get("/", kg.Add(keygentest.License{Product: uuid.NewString()}).Key).denied(403, "INVALID_LICENSE")
		})
	}
}

func TestSeveralSourcesTogether(t *testing.T) {
	t.Parallel()
	first, second := keygentest.NewServer(t), keygentest.NewServer(t)
	g := start(t, setup{site: "handle /first/* {\nlicense {\n" + keygenBlock(first, "") + "\n}\nreverse_proxy UPSTREAM\n}\n" +
		"handle {\nlicense {\nKEYSAT\n" + keygenBlock(first, "") + "\n" + keygenBlock(second, "") + "\n}\nreverse_proxy UPSTREAM\n}"})
	g.get("/", issue().key).passes()
	equal(t, "calls for a LIC1 key", first.Calls().Total+second.Calls().Total, 0)
	a, b := first.Add(keygentest.License{}), second.Add(keygentest.License{})
	g.get("/", a.Key).passes()
	g.get("/", b.Key).passes()
	g.get("/first/x", a.Key).passes()
	g.get("/first/x", b.Key).denied(403, "INVALID_LICENSE")
	first.Stop()
	g.get("/", second.Add(keygentest.License{}).Key).passes()
}

func TestColdKeyIsLookedUpOnce(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	kg.SetLatency(100 * time.Millisecond)
	g := start(t, setup{license: keygenBlock(kg, "timeout 20s")})
	for key, status := range map[string]int{kg.Add(keygentest.License{}).Key: 200, "no-such-key": 403} {
		equal(t, "answers", atOnce(200, func(int) *reply { return g.get("/", key) })[status], 200)
		equal(t, "look-ups", kg.Validations(key), 1)
	}
}

func TestMadeUpKeysCannotLockCustomersOut(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	kg.SetRateLimit(40, time.Hour)
	g := start(t, setup{license: keygenBlock(kg, "max_calls 40 1h")})
	known := kg.Add(keygentest.License{})
	g.get("/", known.Key).passes()
	flood := atOnce(200, func(i int) *reply { return g.get("/", fmt.Sprint("made-up-", i), "X-Forwarded-For: 192.0.2.1") })
	equal(t, "refusals", flood[403]+flood[503], 200)
	equal(t, "calls that Keygen throttled", kg.Calls().Throttled, 0)
	g.get("/", known.Key, "X-Forwarded-For: 192.0.2.1").passes()
	g.get("/", kg.Add(keygentest.License{}).Key, "X-Forwarded-For: 192.0.2.2").passes()
}

func TestBadTokenIsNoRecovery(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	g := start(t, setup{license: keygenBlock(kg, "token "+kg.ProductToken("another"))})
	for range 3 {
		g.get("/", kg.Add(keygentest.License{}).Key).denied(503, "VALIDATION_ERROR")
	}
	g.terminate()
	equal(t, "outages in the log", g.log.count("gives no trustworthy answer"), 1)
	equal(t, "recoveries in the log", g.log.count("answers again"), 0)
}

func TestOneLicenseCannotSpendTheCap(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	rules := keygenBlock(kg, "max_calls 60 1h")
	for i := range 70 {
		rules += fmt.Sprintf("\nrequire /f%d/* E%[1]d", i)
	}
	g := start(t, setup{license: rules})
	low, paying := kg.Add(keygentest.License{}), kg.Add(keygentest.License{Entitlements: []string{"E1"}})
	g.get("/", low.Key).passes()
	g.get("/", paying.Key).passes()
	for i := range 70 {
		g.get(fmt.Sprintf("/f%d/x", i), low.Key)
	}
	equal(t, "calls for one license", kg.Validations(low.Key), 16)
	g.get("/f1/x", paying.Key).passes()
	g.get("/", kg.Add(keygentest.License{}).Key).passes()
}

func TestKeygensRetryAfterIsHonored(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	kg.SetRateLimit(1, 1000*time.Hour)
	g := start(t, setup{license: keygenBlock(kg, "")})
	known := kg.Add(keygentest.License{})
	g.get("/", known.Key).passes()
	for range 5 {
		g.get("/", kg.Add(keygentest.License{}).Key).denied(503, "VALIDATION_ERROR")
	}
	equal(t, "calls that Keygen throttled", kg.Calls().Throttled, 1)
	g.get("/", known.Key).passes()
}
