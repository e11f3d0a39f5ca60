package state

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// The names of the events.
const (
	Created        = "license_created"
	Changed        = "license_changed"
	Revoked        = "license_revoked"
	Restored       = "license_restored"
	QuotaWarning   = "license_quota_warning"
	QuotaSpent     = "license_quota_spent"
	CreditsLow     = "license_credits_low"
	CreditsSpent   = "license_credits_spent"
	OverageStarted = "license_overage_started"
	IssuerDown     = "license_issuer_down"
	IssuerUp       = "license_issuer_up"
)

// An Event is something that a vendor may want to act on. It never holds a key.
type Event interface {
	// Describe returns the name and the data, in the form that Caddy takes.
	Describe() (name string, data map[string]any)
	// Mark is the same on each node that sees the event for itself. It is zero if only one does.
	Mark() store.Mark
}

// markFor is how long a fleet remembers that it has queued an event.
const markFor = 30 * 24 * time.Hour

type revocationEvent revocation.Change

func (e revocationEvent) Describe() (string, map[string]any) {
	name := Restored
	if e.Revoked {
		name = Revoked
	}
	return name, map[string]any{"license_id": e.ID, "origin": e.Origin, "at": e.At.UTC().Format(time.RFC3339), "relayed": e.Relayed}
}

// Mark ends a fixed time after the change, so a new node that reads a control plane's whole history repeats none of it.
func (e revocationEvent) Mark() store.Mark {
	if e.Origin != control.Origin && e.Origin != keysat.WebhookOrigin {
		return store.Mark{}
	}
	key := fmt.Sprintf("revocation %q %t at %d", e.ID, e.Revoked, e.At.UnixMicro())
	if e.Origin == control.Origin && e.Revoked && len(e.ID) == hex.EncodedLen(sha256.Size) {
		// A control plane may list a token with no date, and each node then dates it by its own clock.
		key = fmt.Sprintf("revocation %q after %d", e.ID, e.Since.UnixMicro())
	}
	return store.Mark{Key: key, Until: e.At.Add(markFor)}
}

type issuerEvent struct {
	issuer string
	down   bool
}

func (e issuerEvent) Describe() (string, map[string]any) {
	name := IssuerUp
	if e.down {
		name = IssuerDown
	}
	return name, map[string]any{"issuer": e.issuer}
}

// Mark is brief, since no node that restarts during an outage reports its end.
func (e issuerEvent) Mark() store.Mark {
	name, _ := e.Describe()
	return store.Mark{Key: "issuer " + e.issuer, State: name, Until: time.Now().Add(time.Hour)}
}

// maxQueued leaves room for a list of 100,000 revocations.
const maxQueued = 1 << 17

// events is a queue, with a goroutine while it is not empty. Nothing waits for
// that goroutine, so a subscriber that hangs holds up only other events.
type events struct {
	log        func() *zap.Logger
	mu         sync.Mutex
	listeners  []*func(Event)
	queue      []Event
	delivering bool
	lastDrop   time.Time
	// down has the issuers that were last said to be down.
	down map[string]bool
	// deferred has the events that the notifier has yet to be given.
	deferred []Event
}

// Listen has events delivered to listener, one at a time, until stop. Of the
// listeners that overlap in a reload, the latest gets them.
func (h *Hub) Listen(listener func(Event)) (stop func()) {
	q := &h.events
	q.mu.Lock()
	defer q.mu.Unlock()
	q.listeners = append(q.listeners, &listener)
	return func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.listeners = slices.DeleteFunc(q.listeners, func(l *func(Event)) bool { return l == &listener })
	}
}

// emit never waits for a listener.
func (q *events) emit(e Event) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.enqueue(e)
}

// enqueue needs the queue's lock.
func (q *events) enqueue(e Event) {
	if len(q.queue) >= maxQueued {
		if time.Since(q.lastDrop) >= time.Minute {
			q.lastDrop = time.Now()
			q.log().Warn("events are being dropped, because their handlers do not keep up", zap.Int("queued", maxQueued))
		}
		return
	}
	q.queue = append(q.queue, e)
	if !q.delivering {
		q.delivering = true
		go q.deliver()
	}
}

func (q *events) deliver() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.queue) > 0 && len(q.listeners) > 0 {
		e, listener := q.queue[0], *q.listeners[len(q.listeners)-1]
		q.queue = q.queue[1:]
		q.mu.Unlock()
		listener(e)
		q.mu.Lock()
	}
	q.queue, q.delivering = nil, false
}

// issuerHealth returns a source's OnHealth. Sources that ask the same issuer
// make one event between them.
func (q *events) issuerHealth(issuer string) func(down bool) {
	return func(down bool) {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.down == nil {
			q.down = map[string]bool{}
		}
		if q.down[issuer] != down {
			q.down[issuer] = down
			q.enqueue(issuerEvent{issuer, down})
			q.deferred = append(q.deferred, issuerEvent{issuer, down})
		}
	}
}

// postpone leaves events to [Handle.queueDeferred].
func (q *events) postpone(events ...Event) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.deferred = append(q.deferred, events...)
}

func (q *events) takeDeferred() []Event {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken := q.deferred
	q.deferred = nil
	return taken
}
