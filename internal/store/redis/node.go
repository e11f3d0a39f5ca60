package redis

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// A Member is the gateway that a [Node] keeps in sync.
type Member interface {
	// Secret returns what the gateway seals its cache entries with.
	Secret() []byte
	// Revocations returns all entries, and MergeRevocations takes those of other nodes.
	Revocations() []revocation.Entry
	MergeRevocations([]revocation.Entry)
	// OnRecall releases the spare units of a row.
	OnRecall(ledger.Key)
	// Generation returns what SaveGeneration was last given for database, in this run
	// or an earlier one, or "".
	Generation(database string) string
	// SaveGeneration is called once MergeRevocations has had all revocations of this generation.
	SaveGeneration(database, generation string)
	// OnDataLoss is called when Redis has lost its data.
	OnDataLoss()
	// FollowsRecords reports whether the gateway would learn of a change to a license's record.
	FollowsRecords() bool
	Log() *zap.Logger
}

// A Node is one gateway's membership of the fleet. Close it when done.
type Node struct {
	*Conn
	member Member
	id     string
	size   atomic.Int64
	// cursor is the last event that was handled, or nil if the revocations have
	// to be compared in full.
	cursor atomic.Pointer[string]
	// published is set if this node has published since it last compared. A
	// failover can lose such an event before any cursor has passed it.
	published atomic.Bool
	// unread is why the member has never had the fleet's revocations, or nil.
	unread  atomic.Pointer[error]
	recalls chan ledger.Key
	// caughtUp is closed once the first try to learn the revocations is over.
	caughtUp chan struct{}

	// generation is as the last heartbeat found it, and storedGeneration as the member had
	// it at the start.
	generation, storedGeneration string

	mismatched, outdated, withoutReports, withoutSeats atomic.Int64

	mu         sync.Mutex
	loggedDown bool

	stop    context.CancelFunc
	running sync.WaitGroup
}

const (
	heartbeatEvery = time.Second
	retryEvery     = 100 * time.Millisecond
	// joinWait bounds how long a start waits for Redis.
	joinWait = 5 * time.Second
)

// NewNode returns a node that is not yet connected. [Node.Join] follows.
func NewNode(config Config, member Member) *Node {
	n := &Node{Conn: newConn(config), member: member, id: rand.Text(), recalls: make(chan ledger.Key, 1000), caughtUp: make(chan struct{})}
	n.onFailure = n.markDown
	n.size.Store(1)
	err := n.wrapError(errors.New("not connected yet"))
	n.down.Store(&err)
	n.storedGeneration = member.Generation(config.Database())
	if n.storedGeneration == "" {
		n.unread.Store(&err)
	}
	return n
}

// Join returns once the node has the fleet's revocations, or has failed to read
// them. Its only error is [ErrNewer]. It goes on trying in either case.
func (n *Node) Join() error {
	ctx, stop := context.WithCancel(context.Background())
	n.stop = stop
	err := n.heartbeat(ctx)
	n.running.Go(func() { n.runHeartbeats(ctx) })
	n.running.Go(func() { n.follow(ctx) })
	select {
	case <-n.caughtUp:
	case <-time.After(joinWait):
	}
	if errors.Is(err, ErrNewer) {
		return err
	}
	return nil
}

// InitialSyncErr returns why the member has never had the fleet's revocations, in this
// run or an earlier one. Once it has, the result is nil for good.
func (n *Node) InitialSyncErr() error {
	if err := n.unread.Load(); err != nil {
		return *err
	}
	return nil
}

// Reconfigure changes the hosts, login, TLS or timeout. [Conn.SameDatabase] must hold for config.
func (n *Node) Reconfigure(config Config) {
	ctx, cancel := context.WithTimeout(context.Background(), config.probeTimeout())
	defer cancel()
	if err := n.reconnect(ctx, config); err != nil {
		n.markDown(n.wrapError(err))
	}
	n.Resync() // the member remembers a database by its hosts
}

// Resync has the node compare all revocations with the fleet's.
func (n *Node) Resync() { n.cursor.Store(nil) }

// Close leaves the fleet.
func (n *Node) Close() error {
	n.stop()
	if client := n.client.Load(); client != nil && n.Err() == nil {
		ctx, cancel := context.WithTimeout(context.Background(), n.Timeout())
		defer cancel()
		(*client).HDel(ctx, n.fleetKeys()[3], n.id) // or else it expires
	}
	n.mu.Lock()
	n.loggedDown = true
	n.mu.Unlock()
	err := n.Conn.Close() // which ends the calls in flight
	n.running.Wait()
	return errors.Join(err, n.Conn.Close())
}

// Size returns the number of live nodes.
func (n *Node) Size() int { return int(n.size.Load()) }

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
	err := n.PutRevocations(ctx, entries)
	n.published.Store(true)
	if err != nil {
		n.cursor.Store(nil)
	}
	return err
}

func (n *Node) markDown(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.down.Store(&err)
	if !n.loggedDown {
		n.loggedDown = true
		n.member.Log().Error("Redis is down; this node spends what it holds, and then on_error decides", zap.Error(err))
	}
}

func (n *Node) runHeartbeats(ctx context.Context) {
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
			if n.Err() != nil || time.Since(last) >= heartbeatEvery {
				last = time.Now()
				_ = n.heartbeat(ctx) // it has logged
			}
		}
	}
}

// heartbeat is the only write that is tried while Redis is marked down.
func (n *Node) heartbeat(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, n.config.Load().probeTimeout())
	defer cancel()
	cursor, wasDown := n.cursor.Load(), n.Err() != nil
	var reply heartbeatReply
	client, err := n.connect(ctx)
	if err == nil && wasDown { // the script reaches only one master of a cluster
		err = eachMaster(ctx, client, func(ctx context.Context, master *goredis.Client) error { return master.Ping(ctx).Err() })
	}
	if err == nil {
		reply, err = n.sendHeartbeat(ctx, client, n.ownHeartbeat())
	}
	if err != nil {
		err = n.wrapError(err)
		n.markDown(err)
		return err
	}
	if cursor != nil && eventBefore(reply.lastEvent, *cursor) { // a failover has lost the latest
		n.cursor.Store(nil)
	}
	if reply.generation != n.generation {
		n.setGeneration(reply.generation)
		for _, risk := range slices.Compact(slices.Sorted(slices.Values(unsafeSettings(ctx, client)))) {
			n.member.Log().Warn(risk)
		}
	}
	n.markUp(reply, wasDown)
	return nil
}

func (n *Node) ownHeartbeat() heartbeat {
	mac := hmac.New(sha256.New, n.member.Secret())
	mac.Write([]byte("tollgate fleet secret 1"))
	own := heartbeat{node: n.id, secretMAC: hex.EncodeToString(mac.Sum(nil)[:8])}
	if n.member.FollowsRecords() {
		own.level = ownLevel
	}
	return own
}

// CheckNodes asks Redis at once, and returns why some node would not honor a change to a license's record.
func (n *Node) CheckNodes(ctx context.Context) error {
	var reply heartbeatReply
	err := n.call(ctx, n.config.Load().probeTimeout(), func(ctx context.Context, client goredis.UniversalClient) (err error) {
		reply, err = n.sendHeartbeat(ctx, client, n.ownHeartbeat())
		return err
	})
	switch {
	case err != nil:
		return fmt.Errorf("a fleet's licenses can be changed only while Redis answers: %w", err)
	case reply.outdated > 0:
		return outdatedError(reply.outdated, reply.nodes)
	case reply.mismatched > 0:
		return fmt.Errorf("%d of the fleet's %d nodes could not read the change, since they have another secret; give all nodes the same `secret`",
			reply.mismatched, reply.nodes)
	}
	n.withoutSeats.Store(int64(reply.withoutSeats))
	return nil
}

// Outdated returns the number of nodes that do not follow license records.
func (n *Node) Outdated() int { return int(n.outdated.Load()) }

// WithoutReports returns the number of nodes that may be unable to read a row with a report.
func (n *Node) WithoutReports() int { return int(n.withoutReports.Load()) }

// WithoutSeats returns the number of nodes that know nothing of seats.
func (n *Node) WithoutSeats() int { return int(n.withoutSeats.Load()) }

// IsNew reports whether the member had never been in this fleet when the node was made.
func (n *Node) IsNew() bool { return n.storedGeneration == "" }

func (n *Node) setGeneration(generation string) {
	if previous := cmp.Or(n.generation, n.storedGeneration); previous != "" && previous != generation {
		n.member.Log().Error("REDIS HAS LOST ITS DATA: it came back empty, or is another server. Revocations are being put back from " +
			"this node, and so is the usage of active licenses. The usage of other licenses starts again from zero unless you restore Redis from a backup")
		n.member.OnDataLoss()
	}
	n.generation = generation
	n.cursor.Store(nil)
}

func (n *Node) markUp(reply heartbeatReply, recovered bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.size.Store(int64(max(reply.nodes, 1)))
	if recovered {
		n.down.Store(nil)
	}
	if recovered && n.loggedDown {
		n.loggedDown = false
		n.member.Log().Info("Redis answers again")
	}
	if reply.mismatched > 0 && n.mismatched.Load() == 0 {
		n.member.Log().Warn("the secret of this node differs from that of others in the fleet, so they cannot share issuers' answers or receipts; "+
			"give all nodes the same `secret`", zap.Int("nodes", reply.nodes), zap.Int("with_another_secret", reply.mismatched))
	}
	n.mismatched.Store(int64(reply.mismatched))
	n.outdated.Store(int64(reply.outdated))
	n.withoutReports.Store(int64(reply.withoutReports))
	n.withoutSeats.Store(int64(reply.withoutSeats))
}

// MismatchedSecrets returns the number of nodes that have another secret.
func (n *Node) MismatchedSecrets() int { return int(n.mismatched.Load()) }

func eventBefore(a, b string) bool {
	numbers := func(id string) []uint64 {
		ms, seq, _ := strings.Cut(id, "-")
		first, _ := strconv.ParseUint(ms, 10, 64)
		second, _ := strconv.ParseUint(seq, 10, 64)
		return []uint64{first, second}
	}
	return slices.Compare(numbers(a), numbers(b)) < 0
}
