package notify

import (
	"context"
	"errors"
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// retryDelays follow a message's failures. They are those that Standard Webhooks suggests.
var retryDelays = []time.Duration{
	5 * time.Second, 5 * time.Minute, 30 * time.Minute, 2 * time.Hour, 5 * time.Hour, 10 * time.Hour, 14 * time.Hour, 20 * time.Hour, 24 * time.Hour,
}

// A Retrier is a [Sender] whose messages cannot wait for the usual delays.
type Retrier interface {
	// RetryDelay is given the number of a message's earlier failures. It returns at least a second.
	RetryDelay(failures int) time.Duration
}

const (
	attemptTimeout = 15 * time.Second
	// roundTime is for how long a claim's attempts may begin.
	roundTime = 10 * time.Second
	// lanes is the most attempts at one time. A license keeps to one lane, and so to its order.
	lanes = 8
	// An endpoint that fails is left alone for a second, and twice as long with each further failure.
	maxPause = time.Minute
	// maxWait bounds the pause that an endpoint can ask for.
	maxWait = 24 * time.Hour
)

var laneSeed = maphash.MakeSeed()

// A round is the delivery of one claim.
type round struct {
	*worker
	// ctx ends the round, and sending its attempts in flight.
	ctx, sending context.Context

	mu    sync.Mutex
	claim *store.Claim
	// failed is set once the endpoint is to be left alone.
	failed bool
}

// A delivery is a message that has been opened.
type delivery struct {
	*store.Attempt
	Message
}

// deliver sets the outcomes and the pause of claim. The first message goes alone,
// so a dead endpoint gets one attempt for each pause, however many messages wait.
func (w *worker) deliver(ctx, sending context.Context, claim *store.Claim) {
	ctx, cancel := context.WithTimeout(ctx, roundTime)
	defer cancel()
	r := &round{worker: w, ctx: ctx, sending: sending, claim: claim}
	deliveries := r.openAll()
	if len(deliveries) == 0 {
		return
	}
	r.send(deliveries[:1])
	var byLane [lanes][]delivery
	for _, d := range deliveries[1:] {
		lane := maphash.String(laneSeed, d.LicenseID()) % lanes
		byLane[lane] = append(byLane[lane], d)
	}
	var running sync.WaitGroup
	for _, lane := range byLane {
		running.Go(func() { r.send(lane) })
	}
	running.Wait()
}

// openAll leaves a message that this node cannot read to other nodes, or to a later configuration.
func (r *round) openAll() (deliveries []delivery) {
	sealer := r.notifier.stores.Sealer()
	for _, a := range r.claim.Attempts {
		d, err := delivery{Attempt: a}, a.Err
		if err == nil {
			d.Message, err = open(sealer, r.ID, a.Body)
		}
		switch {
		case errors.Is(err, errDamaged):
			r.giveUp(d, err)
		case err != nil:
			r.noteAttempt(err)
			r.retry(d, err)
		case time.Since(d.Timestamp) > maxAge: // the sealed time, so that no old message can be put back
			r.giveUp(d, errTooOld)
		default:
			deliveries = append(deliveries, d)
		}
	}
	return deliveries
}

func (r *round) send(deliveries []delivery) {
	for _, d := range deliveries {
		if r.over() {
			return
		}
		err := r.attempt(d.Message)
		if errors.Is(err, ErrObsolete) {
			d.Delivered() // it is no loss, and says nothing of the endpoint
			continue
		}
		if err != nil && r.sending.Err() != nil { // no fault of the endpoint's
			return
		}
		r.noteAttempt(err)
		if err == nil {
			d.Delivered()
		} else {
			r.retry(d, err)
		}
		r.updatePause(err)
	}
}

func (r *round) over() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failed || r.ctx.Err() != nil
}

func (r *round) attempt(m Message) error {
	if err := r.notifier.attachLicense(r.sending, &m.Payload); errors.Is(err, ErrObsolete) {
		return err
	} else if err != nil {
		return &Failure{Reason: "the license's record cannot be read: " + err.Error(), Rejected: true}
	}
	ctx, cancel := context.WithTimeout(r.sending, attemptTimeout)
	defer cancel()
	return r.Sender.Send(ctx, m)
}

// retry adds up to a tenth to the delay, so that messages that have failed together spread out.
func (r *round) retry(d delivery, cause error) {
	delay := retryDelays[min(max(d.Failures, 0), len(retryDelays)-1)]
	if own, ok := r.Sender.(Retrier); ok {
		delay = own.RetryDelay(d.Failures)
	}
	at := time.Now().Add(delay + rand.N(delay/10))
	failure, ok := errors.AsType[*Failure](cause)
	if ok && failure.Permanent || at.Sub(d.Queued) > maxAge {
		r.giveUp(d, cause)
		return
	}
	d.Retry(at)
}

func (r *round) giveUp(d delivery, cause error) {
	d.Drop()
	r.log.Error("a notification was given up", zap.String("webhook_id", d.ID), zap.String("event", d.Type), zap.String("license_id", d.LicenseID()), zap.Error(cause))
}

// updatePause counts the failures of one round as one.
func (r *round) updatePause(err error) {
	failure, ok := errors.AsType[*Failure](err)
	if !ok {
		failure = new(Failure)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	pause := &r.claim.Pause
	if err == nil || failure.Rejected && failure.Wait == 0 {
		if err == nil && !r.failed {
			*pause = store.Pause{}
		}
		return
	}
	if !r.failed {
		r.failed = true
		pause.Failures++
	}
	backoff := min(time.Second<<min(max(pause.Failures-1, 0), 10), maxPause)
	if until := time.Now().Add(max(backoff, min(failure.Wait, maxWait))); until.After(pause.Until) {
		pause.Until = until
	}
	if failure.Gone && !pause.Disabled {
		pause.Disabled = true
		r.log.Error("the endpoint says that it is gone, so its notifications wait until the next reload or start", zap.Error(err))
	}
}
