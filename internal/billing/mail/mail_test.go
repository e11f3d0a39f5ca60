package mail

import (
	"fmt"
	"net/url"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/smtptest"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A gateway is a hub with mail, and with license "a" of ada@example.com.
type gateway struct {
	*state.Handle
	mailer *Mailer
	server *smtptest.Server
	gates  []*gate.Gate
}

func startGateway(t *testing.T, events ...string) *gateway {
	g := &gateway{server: smtptest.Start(t, smtptest.Options{})}
	for _, product := range []string{"other", "demo"} {
		g.gates = append(g.gates, &gate.Gate{
			Scopes:  []gate.Scope{{Source: "registry", Products: []string{product}}},
			Policy:  policy.New(policy.Config{}),
			Account: &gate.Account{URL: "https://" + product + ".example.com/account", Vendor: product},
		})
	}
	config := &Config{Server: must(ParseServer(g.server.URL)), From: must(ParseFrom("billing@example.com")), Events: events}
	hub := must(state.Acquire(t.TempDir()))
	t.Cleanup(func() { _ = hub.Release() })
	must(hub.Prepare(&state.Settings{CacheSize: 1 << 20, Log: zap.NewNop(), Notifier: func(h *state.Handle) state.Notifier {
		g.Handle = h
		g.mailer = New(config, notify.Config{Gates: g.gates, Log: zap.NewNop()}, h)
		return g.mailer
	}})).Apply()
	must(g.Records.Update(t.Context(), "test", record.Edit{ID: "a", Apply: func(r *record.Record) error {
		r.Product, r.Email = "demo", "ada@example.com"
		return nil
	}}))
	return g
}

func TestAPurchaseIsMailedOnceWithALinkToItsOwnPage(t *testing.T) {
	g := startGateway(t)
	var calls sync.WaitGroup
	for range 8 {
		calls.Go(func() { same(t, "the error", g.MailPurchase("a"), nil) })
	}
	calls.Wait()
	link := must(url.Parse(g.server.Wait("ada@example.com", "demo: your account is ready").Links()[0]))
	same(t, "the link's host", link.Host, "demo.example.com")
	owner, err := customers.Service{Handle: g.Handle}.CheckLink(t.Context(), g.gates[1], link.Query().Get(customers.LinkParameter), time.Now())
	same(t, "the link's license", fmt.Sprint(owner.LicenseID, err), "a<nil>")

	same(t, "the error", g.MailPurchase("a"), nil)
	g.MailLinks("ada@example.com")
	g.server.Wait("ada@example.com", "sign-in link") // it follows all else about the license
	same(t, "mails", len(g.server.Mails()), 2)
}

func TestEventsChooseTheMails(t *testing.T) {
	g := startGateway(t, state.CreditsLow)
	same(t, "HasMail", g.HasMail(), false)
	same(t, "the error", g.MailPurchase("a"), nil)
	g.mailer.Queue(creditsEvent(state.CreditsSpent), creditsEvent(state.CreditsLow))
	g.server.Wait("ada@example.com", "running low")
	same(t, "mails", len(g.server.Mails()), 1)
	same(t, "outboxes", len(g.mailer.Status()), 1)
}

func TestALinkDoesNotWaitForWarnings(t *testing.T) {
	const warnings = 5000
	g := startGateway(t)
	var events []state.Event
	for range warnings {
		events = append(events, creditsEvent(state.CreditsLow))
	}
	g.mailer.Queue(events...)
	g.MailLinks("ada@example.com")
	g.server.Wait("ada@example.com", "sign-in link")
	for i, m := range g.server.Mails() {
		if m.Subject == "demo: your sign-in link" && i >= warnings {
			t.Errorf("the link came after %d warnings", i)
		}
	}
}

func TestLinksAreRetriedSooner(t *testing.T) {
	links := (&Config{Server: must(ParseServer("smtp://127.0.0.1:1"))}).endpoints(nil)[0].Sender.(notify.Retrier)
	for failures, want := range map[int]time.Duration{0: 5 * time.Second, 3: 40 * time.Second, 100: time.Hour} {
		same(t, fmt.Sprint("after ", failures), links.RetryDelay(failures), want)
	}
}

type creditsEvent string

func (e creditsEvent) Describe() (string, map[string]any) {
	return string(e), map[string]any{"license_id": "a", "meter": "default", "credits": 0}
}

func (creditsEvent) Mark() store.Mark { return store.Mark{} }
