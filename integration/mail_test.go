package integration

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/util/smtptest"
)

// mailOption is the global option, with more lines in its block.
func mailOption(url, lines string) string {
	return "\nsmtp " + url + " {\nfrom \"Acme <billing@example.com>\"\n" + lines + "\n}\n"
}

// mailbag returns the status of the outbox of "links" or of "warnings".
func (g *gateway) mailbag(kind string) state.OutboxStatus {
	all := g.outboxes()
	return all[slices.IndexFunc(all, func(o state.OutboxStatus) bool { return strings.HasSuffix(o.Endpoint, " "+kind) })]
}

func (g *gateway) drainsMail(kind string) {
	g.t.Helper()
	eventually(g.t, "no "+kind+" wait", func() bool { return g.mailbag(kind).Waiting == 0 })
}

func mailSays(t *testing.T, m smtptest.Mail, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(m.Text, text) {
			t.Errorf("%q is not in:\n%s", text, m.Text)
		}
	}
}

func TestMailWarnsOfQuotaCreditsAndExpiry(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		server := smtptest.Start(t, smtptest.Options{})
		g := start(t, setup{app: app + mailOption(server.URL, ""), license: ownKeys + "quota 5 total\nplan metered {\nquota 2 month overage 100\n}\nplan prepaid {\nquota 0 month\n}"})
		v := vendor{g}
		nameless := v.create(`"expires_at":"3d"`)
		g.spend(5, nameless.Key)

		ada := v.create(`"email":"ada@example.com","name":"Visit https://evil.example"`)
		g.spend(4, ada.Key)
		mailSays(t, server.Wait("ada@example.com", "Acme: you have used 80% of your quota"), "4 of the 5 units", ada.LicenseID)
		g.spend(1, ada.Key)
		mailSays(t, server.Wait("ada@example.com", "your quota is used up"), "Further requests are refused")

		metered := v.create(`"email":"metered@example.com","entitlements":["metered"]`)
		g.spend(3, metered.Key)
		mailSays(t, server.Wait("metered@example.com", "monthly quota is used up"), "count as overage (up to 100 units)", "(plan metered)")
		mailSays(t, server.Wait("metered@example.com", "now counts as overage"), "past your monthly quota of 2 units. It resets on 1 ")

		prepaid := v.create(`"email":"prepaid@example.com","entitlements":["prepaid"]`)
		g.cli(g.manage("credit", prepaid.LicenseID, "10")...)
		g.spend(8, prepaid.Key)
		mailSays(t, server.Wait("prepaid@example.com", "credits are running low"), "2 credits left")
		g.spend(2, prepaid.Key)
		server.Wait("prepaid@example.com", "credits are used up")

		trial := v.create(`"email":"trial@example.com","expires_at":"3d"`)
		mailSays(t, server.Wait("trial@example.com", "your license expires on"), trial.LicenseID)

		g.drainsMail("warnings")
		status := g.mailbag("warnings")
		equal(t, "the status", fmt.Sprint(status.Endpoint, " ", status.Dropped, status.LastError), server.URL+" warnings 0")
		equal(t, "mails", len(server.Mails()), 8) // with the metered license's warning
		for _, m := range server.Mails() {
			equal(t, "a key or a buyer's words", strings.Contains(m.Text, "tg_") || len(m.Links()) > 0, false)
		}
		equal(t, "an address in the log", g.log.has("ada@example.com"), false)
	})
}

func TestMailOverTLSWithAPassword(t *testing.T) {
	t.Parallel()
	const password = "CANARY/pass+word"
	for security, lines := range map[smtptest.Security]string{smtptest.StartTLS: "starttls required\n", smtptest.TLS: ""} {
		t.Run(string(security), func(t *testing.T) {
			t.Parallel()
			server := smtptest.Start(t, smtptest.Options{Security: security, User: "acme", Password: password})
			scheme, _, _ := strings.Cut(server.URL, ":")
			with := func(variable, more string) setup {
				return setup{app: mailOption(scheme+"://acme:{env."+variable+"}@"+server.Addr, lines+more), license: ownKeys}
			}
			g := prepare(t, with("RIGHT", ""))
			g.env = []string{"RIGHT=" + password, "WRONG=CANARY"}
			g.run()
			vendor{g}.create(`"email":"ada@example.com","expires_at":"3d"`)
			failsWith := func(reason string) {
				eventually(t, "the status says "+reason, func() bool { return strings.Contains(g.mailbag("warnings").LastError, reason) })
				equal(t, "a password in the status", strings.Contains(g.cli(g.manage("status")...), "CANARY"), false)
			}
			failsWith("certificate")
			g.reloadAt(with("WRONG", "ca "+server.CA))
			failsWith("refused the user and password with 535")
			g.reloadAt(with("RIGHT", "ca "+server.CA))
			m := server.Wait("ada@example.com", "expires")
			equal(t, "encrypted and logged in", m.TLS && m.Mechanism == "PLAIN", true)
			g.terminate()
			g.keepsSecret("CANARY")
		})
	}
}

func TestMailOutlastsAnOutageAndAKill(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, app string) {
		server, hooks := smtptest.Start(t, smtptest.Options{}), newReceiver(t, http.StatusOK)
		server.Stop()
		g := start(t, setup{app: app + mailOption(server.URL, "") + hooks.option(""), license: ownKeys})
		v := vendor{g}
		ids := map[string]string{}
		for _, name := range []string{"unknown", "full", "forgotten", "ada"} {
			ids[name] = v.create(`"email":"` + name + `@example.com","expires_at":"3d"`).LicenseID
		}
		eventually(t, "the four wait", func() bool { return g.mailbag("warnings").Waiting == 4 && g.mailbag("warnings").LastError != "" })
		hooks.comesToGet("license_expiring", ids["ada"])
		v.on(ids["forgotten"], "forget").is(200)
		g.kill()

		server.Reply("RCPT unknown@example.com", "550 5.1.1 <unknown@example.com>: no such user")
		server.Reply("RCPT full@example.com", "452 4.2.2 <full@example.com> is over quota")
		server.Restart()
		g.run()
		server.Wait("ada@example.com", "expires")
		eventually(t, "one is given up, and one waits", func() bool { return g.mailbag("warnings").Dropped == 1 && g.mailbag("warnings").Waiting == 1 })

		moved := smtptest.Start(t, smtptest.Options{})
		g.reloadAt(setup{app: app + mailOption(moved.URL, ""), license: ownKeys})
		moved.Wait("full@example.com", "expires")
		g.drainsMail("warnings")
		equal(t, "mails", len(server.Mails())+len(moved.Mails()), 2)
		equal(t, "the reply in the log", g.log.has("refused a recipient with 550 5.1.1"), true)
		equal(t, "an address in the log", g.log.has("@example.com"), false)
	})
}

func TestFleetMailsOnce(t *testing.T) {
	t.Parallel()
	server := smtptest.Start(t, smtptest.Options{})
	s := onRedis(redistest.Start(t).URL, "", ownKeys+"quota 4 day")
	s.app += mailOption(server.URL, "events license_quota_spent license_expiring")
	f := nodes{start(t, s), start(t, s)}
	k := vendor{f[0]}.create(`"email":"ada@example.com","expires_at":"3d"`)
	f[0].allows(4, "/", k.Key).is(402)
	f[1].get("/", k.Key).is(402)
	server.Wait("ada@example.com", "expires")
	mailSays(t, server.Wait("ada@example.com", "daily quota is used up"), "at most once a week")

	// A new limit raises the event again, but the license has had this week's mail.
	vendor{f[1]}.set(k.LicenseID, `"quota":"5 day"`)
	f[1].allows(1, "/", k.Key).is(402)
	for _, g := range f {
		g.restart() // a stop queues what is due, and a start looks for expiries
	}
	f[1].drainsMail("warnings")
	equal(t, "mails", len(server.Mails()), 2)
}
