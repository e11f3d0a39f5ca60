// Package year takes a gateway through a seeded year of a vendor's business at
// [stripetest], and compares its licenses with what the account at Stripe calls for.
// Start from [New], then [Year.Run].
//
// The year is a series of rounds. Each has its own weather: webhooks only come out
// of order, or some are lost, or calls fail at random, or Stripe is down. Each ends
// in a checkpoint. After a round that has lost nothing, the gateway is not told to
// reconcile first, so that this cannot hide what the webhooks get wrong.
//
// The seed and the start fix all that happens at Stripe. How concurrent requests
// interleave, and so which of them meet a fault, differs from run to run.
package year

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

const day = stripetest.Day

// Length is the most that the clock moves before the year is closed.
const Length = 365 * day

// A Node is one gateway, which is configured as catalog.go says.
type Node interface {
	// Call makes one of the calls of package customers, in JSON.
	Call(name string, body []byte) ([]byte, error)
	// Get sends a request, and returns the code of its denial or "".
	Get(path, key string) string
	// Reconcile has the node compare all with Stripe, now or shortly.
	Reconcile()
	// Restart stops the node and starts it on the same data.
	Restart()
}

// A ClockedNode bills by the fake's clock, and has no background jobs of its own.
// Its gate still goes by real time.
type ClockedNode interface {
	Node
	// Tick syncs what is due, and reports usage.
	Tick()
	Claim(checkoutID string, waited bool) (stripe.Claim, error)
}

// A Year is one run.
type Year struct {
	// Stripe is the account that the nodes are to call.
	Stripe *stripetest.Server

	t *testing.T
	// rand decides what happens at Stripe. No draw from it depends on what a node has
	// done: those are from traffic, or from faults, which the fake's lock guards.
	rand, traffic, faults *rand.Rand

	end   time.Time
	nodes []Node
	// clocked is nodes again, or nil if they follow real time.
	clocked []ClockedNode
	weather weather

	pro       string // the price that now has the lookup key
	purchases []*purchase
	disputes  []openDispute
	// done counts what has happened, by its name.
	done map[string]int
}

// New makes an account whose clock stands at start, with some subscribers from before the gateway.
func New(t *testing.T, seed uint64, start time.Time) *Year {
	start = start.Truncate(time.Minute)
	y := &Year{
		Stripe:  stripetest.New(t, stripetest.Options{Start: start.Add(-10 * day), Live: true}),
		t:       t,
		rand:    rand.New(rand.NewPCG(seed, 1)),
		faults:  rand.New(rand.NewPCG(seed, 2)),
		traffic: rand.New(rand.NewPCG(seed, 3)),
		end:     start.Add(Length),
		done:    map[string]int{},
	}
	y.addPrices()
	for range 6 {
		y.addSubscriber()
		y.Stripe.Advance(day)
	}
	y.Stripe.SetTime(start)
	return y
}

// eventTypes are those that docs/stripe.md has a vendor choose.
var eventTypes = []string{
	"checkout.session.completed", "checkout.session.async_payment_succeeded",
	"customer.subscription.created", "customer.subscription.updated", "customer.subscription.deleted",
	"customer.subscription.paused", "customer.subscription.resumed",
	"invoice.paid", "invoice.payment_failed", "invoice.finalized", "invoice.voided", "invoice.marked_uncollectible",
	"charge.refunded", "charge.refund.updated", "charge.dispute.created", "charge.dispute.closed",
}

// Run plays the year. The endpoint reaches the nodes, which are all of one kind.
func (y *Year) Run(endpoint stripetest.Endpoint, nodes ...Node) {
	y.nodes = nodes
	for _, n := range nodes {
		if clocked, ok := n.(ClockedNode); ok {
			y.clocked = append(y.clocked, clocked)
		}
	}
	endpoint.PreBasil = y.chance(0.3)
	endpoint.Types = eventTypes
	y.Stripe.AddEndpoint(endpoint)
	y.node().Reconcile()
	y.checkpoint()
	for round := 0; y.end.Sub(y.Stripe.Now()) > maxRound; round++ {
		y.playRound(weathers[round%len(weathers)])
		y.checkpoint()
		if round == 12 {
			y.raisePro()
		}
	}
	y.closeYear()
	y.t.Logf("%d purchases, %d events, %d calls; %v", len(y.purchases), len(y.Stripe.Events()), len(y.Stripe.Requests("")), y.done)
}

type weather string

const (
	calm   weather = "calm"
	lossy  weather = "lossy"
	flaky  weather = "flaky"
	outage weather = "outage"
)

var weathers = []weather{calm, lossy, calm, flaky, calm, outage, lossy}

// maxRound keeps each event within the 30 days for which Stripe lists it.
const maxRound = 22 * day

func (y *Year) playRound(w weather) {
	y.weather = w
	y.done[string(w)+" round"]++
	y.Stripe.AfterRetries(pick(y, stripetest.Unpaid, stripetest.Unpaid, stripetest.Canceled, stripetest.PastDue))
	switch w {
	case flaky:
		y.Stripe.FailWith(y.randomFault)
	case outage:
		y.Stripe.Fail(stripetest.Unavailable)
	}
	until := y.Stripe.Now().Add(y.span(5*day, maxRound-2*day))
	for y.Stripe.Now().Before(until) {
		y.step()
	}
	if w == outage {
		y.checkNothingChanged()
	}
	y.Stripe.Heal()
	y.Stripe.Advance(10 * time.Minute) // past the longest wait for another try
	restart := y.chance(0.15)
	if restart {
		y.done["restart"]++
		y.node().Restart()
	}
	y.deliverAll()
	if w == calm {
		y.overtake()
	}
	if w != calm || restart {
		for _, n := range y.nodes {
			n.Reconcile()
		}
	}
	y.tick()
}

// overtake has a reply about a cancellation come late, after the webhook that undoes it.
func (y *Year) overtake() {
	p := y.subscriber(func(p *purchase, s state) bool { return p.known && running(p, s) && s.CancelAt.IsZero() })
	if p == nil {
		return
	}
	y.note(p, "cancellation overtaken")
	deliver := func() <-chan []stripetest.Attempt {
		done := make(chan []stripetest.Attempt, 1)
		go func() { done <- y.Stripe.Deliver() }()
		return done
	}
	hold := y.Stripe.Hold("/v1/subscriptions/" + p.sub.ID)
	p.sub.CancelAtPeriodEnd()
	first := deliver()
	select {
	case <-hold.Arrived:
	case attempts := <-first:
		y.fail(p, "the subscription was not fetched: %v", attempts)
	}
	p.sub.UndoCancel()
	// A node that takes turns waits for the held reply, so only time can release it.
	time.AfterFunc(30*time.Millisecond, hold.Release)
	y.checkReplies(<-deliver())
	y.checkReplies(<-first)
}

func (y *Year) step() {
	y.Stripe.Advance(pick(y, y.span(time.Minute, 2*time.Hour), y.span(time.Hour, day), y.span(day, 47*time.Hour)))
	y.noteEarned()
	if y.clocked != nil {
		for range 2 {
			y.use(y.purchases[y.rand.IntN(len(y.purchases))])
		}
	}
	y.tick()
	y.Stripe.Advance(time.Minute)
	for y.chance(0.45) {
		y.act()
	}
	y.deliver()
	if y.weather == flaky && y.clocked != nil && y.chance(0.1) {
		y.node().Reconcile()
	}
}

func (y *Year) tick() {
	for _, n := range y.clocked {
		n.Tick()
	}
}

// randomFault mostly spares the calls that the client retries after a pause in real time.
func (y *Year) randomFault(r stripetest.Request) stripetest.Fault {
	faults := []stripetest.Fault{stripetest.Down, stripetest.RateLimited, stripetest.ErrorBefore, stripetest.ErrorAfter, stripetest.LostReply}
	switch n := y.faults.Float64(); {
	case n < 0.005, n < 0.5 && strings.HasSuffix(r.Path, "/meter_events"):
		return faults[y.faults.IntN(len(faults))]
	case n < 0.2:
		return stripetest.Unavailable
	}
	return stripetest.NoFault
}

func (y *Year) disorder() stripetest.Disorder {
	d := stripetest.Disorder{Rand: y.traffic, Shuffle: true, Repeat: 0.15, Delay: 0.3, Concurrency: 4}
	switch y.weather {
	case lossy:
		d.Lose = 0.6
	case outage:
		d.Delay = 0.8
	}
	return d
}

func (y *Year) deliver() { y.checkReplies(y.Stripe.DeliverWith(y.disorder())) }

func (y *Year) deliverAll() {
	d := y.disorder()
	d.Delay = 0
	for _, a := range y.Stripe.DeliverWith(d) {
		if !a.OK() {
			y.t.Fatalf("with Stripe up, a webhook has failed: %s", a)
		}
	}
}

func (y *Year) checkReplies(attempts []stripetest.Attempt) {
	for _, a := range attempts {
		if !a.OK() && (a.Status < 500 || y.stripeIsUp()) {
			y.t.Fatalf("in a %s round, a webhook has failed: %s", y.weather, a)
		}
	}
}

func (y *Year) stripeIsUp() bool { return y.weather == calm || y.weather == lossy }

// now is the time by which the nodes judge a grace.
func (y *Year) now() time.Time {
	if y.clocked == nil {
		return time.Now()
	}
	return y.Stripe.Now()
}

func (y *Year) node() Node { return y.nodes[y.traffic.IntN(len(y.nodes))] }

func (y *Year) chance(p float64) bool { return y.rand.Float64() < p }

func (y *Year) span(least, most time.Duration) time.Duration {
	return (least + time.Duration(y.rand.Int64N(int64(most-least)))).Truncate(time.Minute)
}

func pick[T any](y *Year, choices ...T) T { return choices[y.rand.IntN(len(choices))] }

// note adds to a purchase's history, which a failure prints.
func (y *Year) note(p *purchase, name string, details ...any) {
	y.done[name]++
	line := fmt.Sprintln(append([]any{y.Stripe.Now().Format(time.DateTime), "(" + y.weather + ")", name}, details...)...)
	p.history = append(p.history, line)
}
