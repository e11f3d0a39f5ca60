package integration

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestProxiesShowTheKeyPageInChromium(t *testing.T) {
	t.Parallel()
	v := newSurfer(t, "http")
	for _, dialect := range []string{"nginx", "traefik", "caddy"} {
		g := answering(t, dialect, setup{license: inCookie + "key_page", upstream: newOldApplication(t)})
		site := "http://" + onHost(dialect+".vendor.test", g.behindItsProxy(dialect).address)
		v.open(site + "/deep/page?a=1")
		v.enters("nonsense")
		v.awaits(`!!document.getElementById("problem")`, "true")
		v.enters(issue().key)
		v.sees("Licensed page. Cookies: []")
		equal(t, dialect+": the address", v.eval("location.href"), site+"/deep/page?a=1")
	}
}

func TestProxiesServeTheAccountPage(t *testing.T) {
	behindEachProxy(t, setup{license: withAccountPage}, func(t *testing.T, _ string, front, g *gateway) {
		k := vendor{g}.create(`"email":"ada@example.com"`)
		front.get("/", k.Key).passes()
		v := front.visitAccount()
		v.useLink(g.accountLink(k.LicenseID)).is(303)
		v.get("").is(200).says("1 of 100 units used")
		form := "action=rotate_key&overlap=0&nonce=n&license_id=" + k.LicenseID + "&key_id=" + k.KeyID
		v.post(form, "Origin: https://other.example").is(403)
		rotated := v.post(form, "Origin: http://"+front.address).is(200).shown("new-key")
		front.get("/", k.Key).denied(403, "LICENSE_REVOKED")
		got := front.get("/account/x", rotated, "Cookie: a=1; tollgate_account="+v.cookies["tollgate_account"]).passes()
		equal(t, "cookies at the application", got.Header.Get("Cookie"), "a=1")
	})
}

func TestProxiesPassWebhooksOn(t *testing.T) {
	t.Parallel()
	for _, dialect := range dialects {
		t.Run(dialect, func(t *testing.T) {
			t.Parallel()
			kg, fake := keygentest.NewServer(t), sellerAccount(t, time.Hour, false)
			s := sellerSetup(fake, "", "")
			s.license += "\n" + keygenBlock(kg, "webhook /hook")
			g := answering(t, dialect, s)
			eventually(t, "the first comparison", func() bool { return len(fake.Requests("/v1/events")) > 0 })
			front := g.behindItsProxy(dialect)

			fake.AddEndpoint(seller{front, fake}.endpoint())
			_, bought := seller{g, fake}.subscribe(stripetest.Order{Price: "price_basic"})
			front.get("/", bought.Key).passes()

			lic := kg.Add(keygentest.License{Entitlements: []string{"basic"}})
			front.get("/", lic.Key).passes()
			kg.Suspend(lic.Key)
			front.deliver(kg, kg.Event("license.suspended", lic.ID)).is(204) // its signature covers the host and the query
			front.get("/", lic.Key).denied(403, "LICENSE_SUSPENDED")
		})
	}
}

func TestProxiesLeaveTheSameLogsAndMetrics(t *testing.T) {
	t.Parallel()
	for _, dialect := range dialects {
		t.Run(dialect, func(t *testing.T) {
			t.Parallel()
			g, lic := answering(t, dialect, setup{site: "log\nlicense {\nKEYSAT\nquota 2 total\npublic /open\nforward_auth " + dialect + "\n}"}), issue()
			front := g.behindItsProxy(dialect)
			front.openSocket(lic.key)
			front.allows(1, "/", lic.key).is(402)
			front.get("/open", "").passes()
			for code, want := range map[string]int{"allowed": 2, "USAGE_LIMIT_EXCEEDED": 1, "public": 1} {
				equal(t, code, g.metric(`tollgate_decisions_total{code="`+code+`"}`), float64(want))
				eventually(t, code+" is logged", func() bool { return g.log.count(`"license_decision":"`+code+`"`) == want })
			}
			equal(t, "lines that name the license", g.log.count(`"user_id":"`+lic.id), 3)
			equal(t, "billed", g.billed(lic.id).Used, 2)
			g.keepsSecret(lic.key)
		})
	}
}

func TestProxiesAskOnAUnixSocket(t *testing.T) {
	t.Parallel()
	for _, dialect := range []string{"nginx", "caddy"} {
		g := prepare(t, setup{license: metered + "forward_auth " + dialect})
		g.takeAnyHost()
		g.edit("Caddyfile", "bind 127.0.0.1", "bind unix/"+filepath.Join(g.dir, "ask.sock")+"|0660")
		g.run()
		front, key := g.behindItsProxy(dialect), issue().key
		front.get("/", key).passes()
		front.get("/", "").denied(401, "MISSING_LICENSE")
		front.do(front.request(http.MethodPost, "/", "", strings.NewReader("a"))).denied(401, "MISSING_LICENSE")
		front.get("/usage", key).is(200)
	}
}
