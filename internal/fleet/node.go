package fleet

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// A Member is the gateway that a [Node] keeps in step.
type Member interface {
	// Secret returns what the gateway seals its records with.
	Secret() []byte
	// Revocations returns all entries, and Learn takes those of other nodes.
	Revocations() []revocation.Entry
	Learn([]revocation.Entry)
	// Recalled gives back the spare units of a row.
	Recalled(ledger.Key)
	// Generation remembers the fleet's generation through restarts, and returns
	// the one before, or "".
	Generation(database, current string) (previous string)
	// Emptied hears that Redis has lost its data.
	Emptied()
	Log() *zap.Logger
}

// A Node is one gateway's place in the fleet. Close it when done.
type Node struct {
	*Conn
	member Member
	id     string
	size   atomic.Int64
	// cursor is the last event that was handled, or nil if the revocations have
	// to be compared in full.
	cursor atomic.Pointer[string]
	// hasShared is set if this node has published since it last compared. A
	// failover can lose such an event before any cursor has passed it.
	hasShared atomic.Bool
	recalls   chan ledger.Key
	// caughtUp is closed once the first try to learn the revocations is over.
	caughtUp chan struct{}

	mu         sync.Mutex
	saidDown   bool
	generation string
	strangers  int

	stop    context.CancelFunc
	running sync.WaitGroup
}

const (
	greetEvery = time.Second
	retryEvery = 100 * time.Millisecond
	// joinWait bounds how long a start waits for Redis.
	joinWait = 5 * time.Second
)

// NewNode returns a node that is not yet connected. [Node.Join] follows.
func NewNode(config Config, member Member) *Node {
	n := &Node{Conn: newConn(config), member: member, id: rand.Text(), recalls: make(chan ledger.Key, 1000), caughtUp: make(chan struct{})}
	n.failed = n.setDown
	n.size.Store(1)
	err := n.explain(errors.New("not connected yet"))
	n.down.Store(&err)
	return n
}

// Join returns once the node has the fleet's revocations, or has found Redis
// down. It goes on trying, and fails only if Redis holds a newer format.
func (n *Node) Join() error {
	ctx, stop := context.WithCancel(context.Background())
	n.stop = stop
	if err := n.heartbeat(ctx); errors.Is(err, ErrNewer) {
		return err
	}
	n.running.Go(func() { n.stayAlive(ctx) })
	n.running.Go(func() { n.follow(ctx) })
	select {
	case <-n.caughtUp:
	case <-time.After(joinWait):
	}
	return nil
}

// Reconfigure changes the hosts, login, TLS or timeout. [Conn.Reaches] must hold for config.
func (n *Node) Reconfigure(config Config) {
	ctx, cancel := context.WithTimeout(context.Background(), max(time.Second, config.Timeout))
	defer cancel()
	if err := n.reconnect(ctx, config); err != nil {
		n.setDown(n.explain(err))
	}
}

// CatchUp has the node compare all revocations with the fleet's.
func (n *Node) CatchUp() { n.cursor.Store(nil) }

// Close leaves the fleet.
func (n *Node) Close() error {
	n.stop()
	if client := n.client.Load(); client != nil && n.Err() == nil {
		ctx, cancel := context.WithTimeout(context.Background(), n.config.Load().Timeout)
		defer cancel()
		(*client).HDel(ctx, n.fleetKeys()[3], n.id) // or else it lapses
	}
	n.mu.Lock()
	n.saidDown = true
	n.mu.Unlock()
	err := n.Conn.Close() // which ends the calls under way
	n.running.Wait()
	return errors.Join(err, n.Conn.Close())
}

// Size returns the number of living nodes.
func (n *Node) Size() int { return int(n.size.Load()) }

// Patience returns how long a request may wait for Redis.
func (n *Node) Patience() time.Duration { return n.config.Load().Timeout }

// Recall asks the other nodes for their spare units of a row.
func (n *Node) Recall(key ledger.Key) {
	select {
	case n.recalls <- key:
	default: // the meter asks again
	}
}

// Share tells the fleet of entries that the member already has. After an error,
// it does so once Redis is back.
func (n *Node) Share(ctx context.Context, entries []revocation.Entry) error {
	err := n.Publish(ctx, entries)
	if n.hasShared.Store(true); err != nil {
		n.cursor.Store(nil)
	}
	return err
}

func (n *Node) setDown(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.down.Store(&err); !n.saidDown {
		n.saidDown = true
		n.member.Log().Error("Redis is down; this node spends what it holds, and then on_error decides", zap.Error(err))
	}
}

func (n *Node) stayAlive(ctx context.Context) {
	tick := time.NewTicker(retryEvery)
	defer tick.Stop()
	for last := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case key := <-n.recalls:
			e := event{Recalls: []string{key.String()}}
			for range len(n.recalls) {
				e.Recalls = append(e.Recalls, (<-n.recalls).String())
			}
			_ = n.publish(ctx, e) // the meter asks again
		case <-tick.C:
			if n.Err() != nil || time.Since(last) >= greetEvery {
				last = time.Now()
				_ = n.heartbeat(ctx) // it has logged
			}
		}
	}
}

// heartbeat is the only call that is made while Redis is taken to be down.
func (n *Node) heartbeat(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, max(time.Second, n.config.Load().Timeout))
	defer cancel()
	mac := hmac.New(sha256.New, n.member.Secret())
	mac.Write([]byte("tollgate fleet secret 1"))
	cursor, wasDown := n.cursor.Load(), n.Err() != nil
	var g greeting
	client, err := n.connect(ctx)
	if err == nil && wasDown { // the greeting reaches only one master of a cluster
		err = eachMaster(ctx, client, func(ctx context.Context, master *redis.Client) error { return master.Ping(ctx).Err() })
	}
	if err == nil {
		g, err = n.greet(ctx, client, n.id, hex.EncodeToString(mac.Sum(nil)[:8]))
	}
	if err != nil {
		err = n.explain(err)
		n.setDown(err)
		return err
	}
	if cursor != nil && eventBefore(g.lastEvent, *cursor) { // a failover has lost the latest
		n.cursor.Store(nil)
	}
	if g.generation != n.generation {
		n.meetGeneration(g.generation)
		for _, risk := range slices.Compact(slices.Sorted(slices.Values(risks(ctx, client)))) {
			n.member.Log().Warn(risk)
		}
	}
	n.setUp(g, wasDown)
	return nil
}

func (n *Node) meetGeneration(generation string) {
	previous := n.member.Generation(n.config.Load().database(), generation)
	if n.generation != "" || previous != "" && previous != generation {
		n.member.Log().Error("REDIS HAS LOST ITS DATA: it came back empty, or is another server. Revocations are being put back from " +
			"this node, and so is the usage of active licenses. The usage of other licenses starts again from zero unless you restore Redis from a backup")
		n.member.Emptied()
	}
	n.generation = generation
	n.cursor.Store(nil)
}

func (n *Node) setUp(g greeting, backAgain bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.size.Store(int64(max(g.nodes, 1)))
	if backAgain {
		n.down.Store(nil)
	}
	if backAgain && n.saidDown {
		n.saidDown = false
		n.member.Log().Info("Redis answers again")
	}
	if g.strangers > 0 && n.strangers == 0 {
		n.member.Log().Warn("the secret of this node differs from that of others in the fleet, so they cannot share issuers' answers or receipts; "+
			"give all nodes the same `secret`", zap.Int("nodes", g.nodes), zap.Int("with_another_secret", g.strangers))
	}
	n.strangers = g.strangers
}

// Strangers returns the number of nodes that have another secret.
func (n *Node) Strangers() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.strangers
}

func eventBefore(a, b string) bool {
	numbers := func(id string) []uint64 {
		ms, seq, _ := strings.Cut(id, "-")
		first, _ := strconv.ParseUint(ms, 10, 64)
		second, _ := strconv.ParseUint(seq, 10, 64)
		return []uint64{first, second}
	}
	return slices.Compare(numbers(a), numbers(b)) < 0
}

func (n *Node) follow(ctx context.Context) {
	caughtUp := sync.OnceFunc(func() { close(n.caughtUp) })
	for ctx.Err() == nil {
		var err error
		if cursor := n.cursor.Load(); cursor == nil {
			err = n.reconcile(ctx)
			caughtUp()
		} else {
			var next string
			if next, err = n.next(ctx, *cursor, n.handle); errors.Is(err, errGap) || err != nil && n.hasShared.Load() {
				n.cursor.Store(nil)
			} else {
				n.cursor.CompareAndSwap(cursor, &next)
			}
		}
		if err != nil {
			select {
			case <-ctx.Done():
			case <-time.After(retryEvery):
			}
		}
	}
}

func (n *Node) handle(e event) {
	if e.Revocations != nil {
		n.member.Learn(e.Revocations)
	}
	for _, key := range e.Recalls {
		n.member.Recalled(ledger.ParseKey(key))
	}
}

// reconcile gives both sides the revocations that only the other has.
func (n *Node) reconcile(ctx context.Context) error {
	started := new(noEvent) // a call for another round during this one replaces it
	n.cursor.Store(started)
	n.hasShared.Store(false)
	theirs, last, err := n.snapshot(ctx)
	if err == nil {
		n.member.Learn(slices.Collect(maps.Values(theirs)))
		err = n.Publish(ctx, slices.DeleteFunc(n.member.Revocations(), func(e revocation.Entry) bool { return !e.Supersedes(theirs[e.ID]) }))
	}
	if err != nil {
		n.cursor.Store(nil)
		return err
	}
	n.cursor.CompareAndSwap(started, &last)
	return nil
}
