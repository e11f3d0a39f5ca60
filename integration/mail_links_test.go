package integration

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/util/smtptest"
)

// askForLink posts the form as client n, since each client may do so only a few times.
func (g *gateway) askForLink(n int, address string) *reply {
	return g.visitAccount().post("action=mail_link&email="+address, fmt.Sprintf("X-Forwarded-For: 10.1.%d.%d", n/256, n%256))
}

func TestMailAfterAPurchase(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		server, hooks, fake := smtptest.Start(t, smtptest.Options{}), newReceiver(t, http.StatusOK), sellerAccount(t, week/2, false)
		fake.Checkout(stripetest.Order{Price: "price_basic", Email: "earlier@example.com"})
		fake.FollowRealTime()
		s := sellerSetup(fake, app+mailOption(server.URL, "")+hooks.option(""), "")
		s.global = logEvents
		s.license += "\naccount_page /account {\nname \"Acme API\"\n}"
		f := nodes{start(t, s)}
		if app != "" {
			f = append(f, start(t, s))
		}
		for _, g := range f {
			fake.AddEndpoint(seller{g, fake}.endpoint())
		}
		fake.Checkout(stripetest.Order{Price: "price_pro", Email: "ada@example.com", Name: "Go to https://evil.example\r\nBcc: eve@example.com"})
		fake.DeliverWith(stripetest.Disorder{Repeat: 1, Concurrency: 4})
		m := server.Wait("ada@example.com", "Acme API: your account is ready")
		equal(t, "the buyer's words", strings.Contains(string(m.Raw), "evil") || strings.Contains(string(m.Raw), "eve@"), false)
		owner := f[len(f)-1].visitAccount()
		owner.useLink(m.Links()[0]).is(303)
		equal(t, "the link makes the owner", owner.isOwner(), true)

		hooks.comesToGet("license_created", "earlier@example.com")
		f[0].restart() // which compares all subscriptions again
		f[0].askForLink(1, "ada@example.com").is(303)
		server.Wait("ada@example.com", "sign-in link")
		f[0].drainsMail("links")
		equal(t, "mails, with none for a subscriber of before", len(server.Mails()), 2)
		for _, event := range []string{"license_purchased", "license_link_requested"} {
			equal(t, event+" as a webhook or in Caddy", len(hooks.got(event))+f.emitted(event), 0)
		}
		f[0].terminate()
		f[0].keepsSecret(linkToken(m.Links()[0]))
	})
}

func TestMailOfLinksOutlastsAKill(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		server := smtptest.Start(t, smtptest.Options{})
		server.Stop()
		g := start(t, setup{app: app + mailOption(server.URL, ""), license: withAccountPage + "warn_at 1"})
		first, second := vendor{g}.create(`"email":"ada@example.com"`), vendor{g}.create(`"email":"ada@example.com"`)
		g.askForLink(1, "ADA@example.com").is(303)
		eventually(t, "an attempt has failed", func() bool { return g.mailbag("links").LastError != "" })
		g.kill()
		server.Restart()
		g.run()
		m := server.Wait("ada@example.com", "your sign-in links")
		mailSays(t, m, first.LicenseID, second.LicenseID)
		equal(t, "links", len(m.Links()), 2)
		for _, link := range m.Links() {
			g.visitAccount().useLink(link).is(303)
		}

		g.spend(1, first.Key)
		warning := server.Wait("ada@example.com", "1% of your monthly quota")
		equal(t, "the addresses in a warning", strings.Join(warning.Links(), " "), "http://"+g.address+"/account")
	})
}

func TestMailOfLinksIsLimitedAcrossNodesAndRestarts(t *testing.T) {
	t.Parallel()
	server, redis := smtptest.Start(t, smtptest.Options{}), redistest.Start(t)
	s := onRedis(redis.URL, "", withAccountPage)
	s.app += mailOption(server.URL, "")
	f := nodes{start(t, s), start(t, s)}
	for _, name := range []string{"ada", "Ada", "bob"} {
		k := vendor{f[0]}.create(`"email":"` + name + `@example.com"`)
		f.comeToAnswer(k.Key, 200)
	}
	answers := atOnce(100, func(i int) *reply {
		f[i%2].askForLink(i, fmt.Sprintf("nobody%d@example.com", i)).is(303)
		return f[i%2].askForLink(i, "ada@example.com")
	})
	equal(t, "answers", answers[303], 100)
	f[0].restart()
	f[0].askForLink(1, "ada@example.com").is(303)
	f[0].askForLink(1, "bob@example.com").is(303)
	server.Wait("bob@example.com", "sign-in link")
	f[1].terminate() // a stop serves the requests that wait
	f[0].restart()
	f[0].drainsMail("links")
	equal(t, "mails", len(server.Mails()), 2)
	equal(t, "an address in the log", f[0].log.has("@example.com") || f[1].log.has("@example.com"), false)
}
