package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// A salesStory is what a gateway that sells through Stripe had when it was killed.
type salesStory struct {
	// Subscriber has used 5 units and has 10 credits. Stripe had confirmed 3 of the units.
	Subscriber, Disputed soldLicense
}

type soldLicense struct{ ID, Key, Subscription string }

func salesSetup(fake *stripetest.Server) setup {
	return sellerSetup(fake, "usage_history "+forever, "report usage calls\nreport_interval 100ms")
}

// holds checks a gateway whose Stripe is down.
func (s *salesStory) holds(t *testing.T, unpack func(t *testing.T, name, dir string)) {
	fake := sellerAccount(t, 0, false)
	fake.Fail(stripetest.Down)
	g := seller{prepare(t, salesSetup(fake)), fake}
	unpack(t, "selling", g.dataDir())
	g.run()
	d := vendor{g.gateway}.show(s.Subscriber.ID)
	equal(t, "the subscription", d.Billing.Subscription, s.Subscriber.Subscription)
	equal(t, "the credits", d.Credits, 10)
	equal(t, "the usage", g.billed(s.Subscriber.ID).Used, 5)
	equal(t, "found by its subscription", vendor{g.gateway}.list(`"find":"`+s.Subscriber.Subscription+`"`), s.Subscriber.ID)
	g.comesToHaveWaiting(2)
	g.get("/export/x", s.Subscriber.Key).passes()
	g.get("/", s.Disputed.Key).onHold("disputed")
}

// comesToHaveWaiting waits until the status has that many units to report.
func (s seller) comesToHaveWaiting(units int64) {
	s.t.Helper()
	eventually(s.t, "the units wait", func() bool {
		out, _, _ := s.try("license", "status") // which fails while Stripe does
		return strings.Contains(out, fmt.Sprintf("; %d units waiting", units))
	})
}
