// Package report sends usage to a meter in Stripe, each unit once. Start from [New], then [Reporter.Run].
//
// A pass moves a license's new units into a batch, in the license's own row. So the mark of what
// has been reported is lost, kept and restored only together with the usage. The outbox carries
// just the batch's id; the batch stays in the row until the log of what was sent has it.
//
// Stripe refuses an identifier that it has had within a day, so until then a batch is simply sent
// again. An older one is settled from Stripe's summaries. Wherever it cannot be known whether
// some units have been reported, they are taken to have been.
//
// There are two clocks. [Config.Now] is for all that Stripe sees. Which usage came before the
// configuration, and which nodes are alive, go by the system's, as records and counters do.
package report

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

const (
	// DefaultInterval is the time between passes.
	DefaultInterval = 30 * time.Second
	// stopTimeout bounds the last pass, at a reload or a stop.
	stopTimeout = 2 * time.Second
)

// Config is one `report` of a `stripe` block.
type Config struct {
	Client *stripeapi.Client
	// Product and Meter are the block's.
	Product, Meter string
	Measure        ledger.Measure
	// Event is the event name of the meter in Stripe.
	Event string
	// Interval defaults to [DefaultInterval].
	Interval time.Duration
	// Log defaults to none, and Now to [time.Now].
	Log *zap.Logger
	Now func() time.Time
}

var eventShape = regexp.MustCompile(`^[[:graph:]]{1,100}$`)

// CheckEvent refuses what cannot be a meter's event name.
func CheckEvent(name string) error {
	if !eventShape.MatchString(name) || stripeapi.IsKey(name) {
		return errors.New("want the event name of a meter in Stripe: up to 100 characters of ASCII, with no spaces")
	}
	return nil
}

// A Reporter reports one measure of one meter. It serves one [state.Handle].
type Reporter struct {
	config Config
	// created is when its configuration was read, in Unix microseconds.
	created int64
	meters  meterCache
	health  health
	// failures has those that may yet come without a pause.
	failures *rate.Limiter

	// running is closed once handle is set.
	running chan struct{}
	handle  *state.Handle

	passing sync.Mutex // guards the rest
	sources []*source
	// boundary is the next end of a billing period among the licenses of the last pass, or zero.
	boundary time.Time
	pruned   time.Time
}

// New does no I/O.
func New(config Config) *Reporter {
	config.Client = config.Client.ForMeters()
	config.Interval = cmp.Or(config.Interval, DefaultInterval)
	config.Log = cmp.Or(config.Log, zap.NewNop()).With(zap.String("event_name", config.Event))
	if config.Now == nil {
		config.Now = time.Now
	}
	r := &Reporter{config: config, created: time.Now().UnixMicro(), running: make(chan struct{})}
	r.health.log, r.health.failing = config.Log, map[string]error{}
	r.failures = rate.NewLimiter(rate.Every(failureEvery), failureBurst)
	return r
}

// Name belongs in [state.Settings.Reports]. Reporters with the same name do the same work.
func (r *Reporter) Name() string {
	c := &r.config
	sum := cache.Sum(fmt.Sprintf("report1 %q %q %q %s %t", c.Meter, productID(c.Product), c.Event, c.Measure, c.Client.Live()))
	return hex.EncodeToString(sum[:16])
}

// Run makes passes, and queues their batches for [Reporter.Endpoint], until ctx ends.
func (r *Reporter) Run(ctx context.Context, h *state.Handle) {
	r.handle = h
	close(r.running)
	var checking sync.WaitGroup
	defer checking.Wait()
	checking.Go(func() { r.watchMeter(ctx) })
	for wait := time.Duration(0); idle.Sleep(ctx, wait, nil); wait = r.untilNextPass() {
		due, err := r.Pass(ctx, h)
		err = cmp.Or(r.queue(h, due), err)
		if ctx.Err() == nil {
			r.health.note(passing, err)
		}
	}
	stopping, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	_ = r.queue(h, r.Stop(stopping, h)) // the next run, or another node, finds the batches in their rows
}

// untilNextPass has a pass come just before a period ends, so that its last units are billed in it.
func (r *Reporter) untilNextPass() time.Duration {
	r.passing.Lock()
	defer r.passing.Unlock()
	wait := r.config.Interval
	if until := r.boundary.Sub(r.config.Now().Add(time.Second)); until > 0 {
		wait = min(wait, until)
	}
	for _, s := range r.sources {
		if until := time.Until(s.restoredAt); until > 0 {
			wait = min(wait, until)
		}
	}
	return wait
}

// Pass puts new usage into batches, removes those that were delivered, and settles those that are a
// day old. It returns the ones to give to [Reporter.Deliver], also after an error. The first pass
// reads all rows, and tells the usage that came before the configuration from what follows. A later
// one reads only those of licenses in use.
func (r *Reporter) Pass(ctx context.Context, h *state.Handle) ([]Delivery, error) {
	r.passing.Lock()
	defer r.passing.Unlock()
	return r.passAll(ctx, h, false)
}

// Stop makes a last pass that calls no server of Stripe's, and hands what is left to other nodes.
func (r *Reporter) Stop(ctx context.Context, h *state.Handle) []Delivery {
	r.passing.Lock()
	defer r.passing.Unlock()
	due, err := r.passAll(ctx, h, true)
	for _, s := range r.sources {
		s.close(ctx, err == nil, h.ReportingSince(r.Name()) != s.since)
	}
	r.sources = nil
	return due
}

// Watch notes usage from now on, so that none before the first pass is taken for older. It does no I/O.
func (r *Reporter) Watch(h *state.Handle) {
	r.passing.Lock()
	defer r.passing.Unlock()
	r.openSources(h)
}

func (r *Reporter) openSources(h *state.Handle) {
	if r.sources == nil {
		for _, l := range h.Ledgers() {
			r.sources = append(r.sources, newSource(r, l, cmp.Or(h.ReportingSince(r.Name()), r.created)))
		}
	}
}

func (r *Reporter) passAll(ctx context.Context, h *state.Handle, last bool) ([]Delivery, error) {
	r.openSources(h)
	p := &pass{Reporter: r, handle: h, last: last}
	r.boundary = time.Time{}
	var err error
	for _, s := range r.sources {
		err = cmp.Or(err, p.run(ctx, s))
	}
	if !last {
		err = cmp.Or(err, p.review(ctx))
	}
	return p.due, err
}
