package mail

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

const (
	// An address gets one mail that was asked for in requestGap, and requestsPerDay in any 24 hours.
	requestGap     = time.Minute
	requestsPerDay = 5
	// maxLinks is the most licenses in one mail.
	maxLinks = 20
	// maxPending is the most addresses that wait for a scan. Their hashes take about 5 MB.
	maxPending = 250_000
	// restFactor keeps scans to a twentieth of one core, however many licenses and requests there are.
	restFactor = 19
	// minRest lets requests gather where scans cost next to nothing, and maxRest is for one that was held up.
	minRest, maxRest = 250 * time.Millisecond, 30 * time.Second
	// scanPage is the most summaries in one read of the store.
	scanPage = 50_000
	// stopGrace is what the requests that wait get at a reload or a stop.
	stopGrace = 2 * time.Second
)

// linkRequests turns the addresses that strangers type into events. One scan of the
// summaries serves all that have gathered, and one that is not on record writes nothing.
type linkRequests struct {
	licenses licenses
	queue    func(...state.Event)
	log      *zap.Logger
	seed     maphash.Seed
	wake     chan struct{}

	mu sync.Mutex
	// pending has the hash of each folded address.
	pending map[uint64]struct{}
	// dropped counts those that have found no room.
	dropped int
}

func newLinkRequests(licenses licenses, queue func(...state.Event), log *zap.Logger) *linkRequests {
	return &linkRequests{
		licenses: licenses, queue: queue, log: log, seed: maphash.MakeSeed(),
		wake: make(chan struct{}, 1), pending: map[uint64]struct{}{},
	}
}

func (q *linkRequests) add(address string) {
	address = strings.TrimSpace(address)
	if len(address) > record.MaxName || !strings.Contains(address, "@") {
		return
	}
	hash := maphash.String(q.seed, record.Fold(address))
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.pending) >= maxPending {
		q.dropped++
		return
	}
	q.pending[hash] = struct{}{}
	idle.Wake(q.wake)
}

func (q *linkRequests) take() (pending map[uint64]struct{}, dropped int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	pending, dropped = q.pending, q.dropped
	q.pending = map[uint64]struct{}{}
	q.dropped = 0
	return pending, dropped
}

// run serves once more after ctx has ended, so that a reload loses no request.
func (q *linkRequests) run(ctx context.Context) {
	serving, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	context.AfterFunc(ctx, func() {
		idle.Sleep(serving, stopGrace, nil)
		cancel()
	})
	var warned time.Time
	for running := true; running; {
		running = idle.Sleep(ctx, time.Hour, q.wake)
		cost, err := q.serve(serving)
		if err != nil && time.Since(warned) >= time.Minute {
			warned = time.Now()
			q.log.Warn("some requests for a link were dropped, so those customers must ask again", zap.Error(err))
		}
		idle.Sleep(ctx, min(max(cost*restFactor, minRest), maxRest), nil)
	}
}

// serve also returns the time that a stranger can make it spend again: on the scan, and on addresses that are at their limit.
func (q *linkRequests) serve(ctx context.Context) (cost time.Duration, err error) {
	pending, dropped := q.take()
	if len(pending) == 0 {
		return 0, nil
	}
	start := time.Now()
	found, err := q.scan(ctx, pending)
	cost = time.Since(start)
	for _, m := range found {
		if ctx.Err() != nil {
			return cost, ctx.Err()
		}
		start = time.Now()
		queued, failure := q.answer(ctx, m.ids())
		if failure != nil {
			err = failure
		} else if !queued {
			cost += time.Since(start)
		}
	}
	if dropped > 0 {
		err = errors.Join(err, fmt.Errorf("%d found no room, since %d addresses were waiting", dropped, maxPending))
	}
	return cost, err
}

// matches has the ids of one address's licenses, with the newest first. It keeps the oldest, since
// anyone can buy under another's address, and must not push that customer's own license out of the mail.
type matches struct{ active, others []string }

func (m *matches) add(id string, active bool) {
	ids := &m.others
	if active {
		ids = &m.active
	}
	if len(*ids) == maxLinks {
		*ids = slices.Delete(*ids, 0, 1)
	}
	*ids = append(*ids, strings.Clone(id))
}

func (m *matches) ids() []string {
	room := min(maxLinks-len(m.active), len(m.others))
	return slices.Concat(m.active, m.others[len(m.others)-room:])
}

func (q *linkRequests) scan(ctx context.Context, pending map[uint64]struct{}) (map[uint64]*matches, error) {
	found, now := map[uint64]*matches{}, time.Now().Unix()
	visit := func(s *record.Summary) {
		address, _, _ := strings.Cut(s.Text, "\n")
		hash := maphash.String(q.seed, address)
		if _, asked := pending[hash]; !asked || s.State(now) == record.Revoked || q.licenses.revoked(s.ID) {
			return
		}
		if found[hash] == nil {
			found[hash] = new(matches)
		}
		found[hash].add(s.ID, s.State(now) == record.Active)
	}
	for cursor := ""; ctx.Err() == nil; {
		next, read := "", 0
		err := q.licenses.summaries(cursor, func(s *record.Summary) bool {
			visit(s)
			read++
			if read == scanPage {
				next = strings.Clone(s.Cursor)
			}
			return next == ""
		})
		if err != nil || next == "" {
			return found, err
		}
		cursor = next
	}
	return nil, ctx.Err()
}

// answer queues one mail for each mailbox among the licenses, since folding can make one address of two.
func (q *linkRequests) answer(ctx context.Context, ids []string) (queued bool, err error) {
	records, err := q.licenses.records(ctx, ids)
	if err != nil {
		return false, err
	}
	events := map[string]requestEvent{}
	for _, r := range records {
		if r != nil && r.Email != "" {
			box := mailbox(r.Email)
			events[box] = append(events[box], r.ID)
		}
	}
	for box, e := range events {
		allowed, err := q.allow(ctx, box)
		if err != nil {
			return queued, err
		}
		if allowed {
			q.queue(e)
			queued = true
		}
	}
	return queued, nil
}

// mailbox lowers only ASCII's letters. Unicode's rules would give "ſam@" the links of "sam@".
func mailbox(address string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, address)
}

// allow counts one mail against a mailbox's limits, if they have room. Lock 0 is the
// gap, which lets one node at a time through, and each of the others is one mail of a day.
func (q *linkRequests) allow(ctx context.Context, box string) (bool, error) {
	names := make([]cache.Digest, 1+requestsPerDay)
	for i := range names {
		mac := hmac.New(sha256.New, q.licenses.Secret()) // so that the store cannot confirm a guess
		fmt.Fprintf(mac, "mailed1 link %d to %s", i, box)
		copy(names[i][:], mac.Sum(nil))
	}
	locks := q.licenses.Locks()
	taken, err := locks.Locked(ctx, names)
	if err != nil {
		return false, err
	}
	free := slices.Index(taken[1:], false)
	if taken[0] || free < 0 {
		return false, nil
	}
	if won, err := locks.TryLock(ctx, names[0], requestGap); !won || err != nil {
		return false, err
	}
	return locks.TryLock(ctx, names[1+free], 24*time.Hour)
}

// A requestEvent has the ids of licenses that share a mailbox.
type requestEvent []string

func (e requestEvent) Describe() (string, map[string]any) {
	return state.LinkRequested, map[string]any{"license_id": e[0], "license_ids": []string(e)}
}

func (requestEvent) Mark() store.Mark { return store.Mark{} }
