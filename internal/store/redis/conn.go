// Package redis lets several gateways act as one through Redis or Valkey. [Conn] is
// their [store.Backend]. [Node] keeps one gateway in sync with the others. Start from
// [NewNode], or from [Dial] for a single job.
//
// Redis only stores and compares. It is trusted with counts and revocations,
// but never with whether a license is genuine.
package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// The library would print every failed connection; [Node] logs an outage once.
func init() { logging.Disable() }

// DefaultTimeout keeps a request's whole wait for a hung Redis under 250 ms.
const DefaultTimeout = 200 * time.Millisecond

// Config says how to use one Redis.
type Config struct {
	Address Address
	// TLS is nil for the system's roots.
	TLS *tls.Config
	// Prefix starts the name of every key. Default: "tollgate".
	Prefix string
	// Timeout is how long a request may wait. Default: [DefaultTimeout].
	Timeout time.Duration
	// Oldest returns the first hour whose usage is kept. Default: all are.
	Oldest func() ledger.Hour
}

var _ store.Backend = (*Conn)(nil)

// A Conn is safe for concurrent use.
type Conn struct {
	config atomic.Pointer[Config]
	// connecting is held while client is replaced.
	connecting sync.Mutex
	client     atomic.Pointer[goredis.UniversalClient]
	closed     atomic.Bool
	// down is why calls fail at once, or nil. Only a [Node] sets it.
	down atomic.Pointer[error]
	// oneSlotPerCall is set once a server that is no cluster by its own account has
	// refused a call with keys of several slots.
	oneSlotPerCall atomic.Bool
	// onFailure is called for each call that Redis did not serve.
	onFailure func(error)
}

// Database names what config stores in, whatever the login.
func (config Config) Database() string {
	return config.Address.String() + "/" + config.withDefaults().Prefix
}

// SameDatabase reports whether config addresses the database that c stores in. Sentinels, or
// a cluster's nodes, are the same ones if one host is in both lists.
func (c *Conn) SameDatabase(config Config) bool {
	own, other := c.config.Load(), config.withDefaults()
	a, b := own.Address, other.Address
	return own.Prefix == other.Prefix && a.master == b.master && a.db == b.db &&
		slices.ContainsFunc(a.hosts, func(host string) bool { return slices.Contains(b.hosts, host) })
}

func (config Config) withDefaults() *Config {
	config.Prefix, config.Timeout = cmp.Or(config.Prefix, "tollgate"), cmp.Or(config.Timeout, DefaultTimeout)
	if config.Oldest == nil {
		config.Oldest = func() ledger.Hour { return 0 }
	}
	return &config
}

func newConn(config Config) *Conn {
	c := &Conn{onFailure: func(error) {}}
	c.config.Store(config.withDefaults())
	return c
}

// Dial connects, and fails if Redis does not answer or holds a newer format.
func Dial(ctx context.Context, config Config) (*Conn, error) {
	c := newConn(config)
	client, err := c.connect(ctx)
	if err == nil {
		_, err = c.sendHeartbeat(ctx, client, heartbeat{})
	}
	if err != nil {
		return nil, errors.Join(c.wrapError(err), c.Close())
	}
	return c, nil
}

func (c *Conn) connect(ctx context.Context) (goredis.UniversalClient, error) {
	c.connecting.Lock()
	defer c.connecting.Unlock()
	if client := c.client.Load(); client != nil {
		return *client, nil
	}
	return c.dial(ctx)
}

// dial needs the lock connecting. After an error there is no client.
func (c *Conn) dial(ctx context.Context) (goredis.UniversalClient, error) {
	config := c.config.Load()
	client, err := config.Address.connect(ctx, config.TLS)
	if err != nil {
		c.client.Store(nil)
		return nil, err
	}
	c.client.Store(&client)
	return client, nil
}

// reconnect switches to new settings for the same database. Calls in flight finish on
// the old client.
func (c *Conn) reconnect(ctx context.Context, config Config) error {
	c.connecting.Lock()
	defer c.connecting.Unlock()
	if old := c.client.Load(); old != nil {
		time.AfterFunc(bulkTimeout+c.Timeout(), func() { _ = (*old).Close() }) // nothing is left to lose
	}
	c.config.Store(config.withDefaults())
	_, err := c.dial(ctx)
	return err
}

// Close ends the connections.
func (c *Conn) Close() error {
	c.closed.Store(true)
	if client := c.client.Swap(nil); client != nil {
		return (*client).Close()
	}
	return nil
}

// Err returns why Redis is marked down, or nil.
func (c *Conn) Err() error {
	if err := c.down.Load(); err != nil {
		return *err
	}
	return nil
}

func (c *Conn) wrapError(err error) error {
	address := c.config.Load().Address
	if goredis.HasErrorPrefix(err, "MOVED") && address.mode == "" {
		err = fmt.Errorf("%w: the server is part of a cluster; start the URL with redis+cluster://, or rediss+cluster:// for TLS", err)
	}
	return fmt.Errorf("redis %s: %w", address, err)
}

// call runs do within limit, unless Redis is known to be down.
func (c *Conn) call(ctx context.Context, limit time.Duration, do func(context.Context, goredis.UniversalClient) error) error {
	if err := c.Err(); err != nil {
		return err
	}
	return c.callEvenIfDown(ctx, limit, do)
}

func (c *Conn) callEvenIfDown(ctx context.Context, limit time.Duration, do func(context.Context, goredis.UniversalClient) error) error {
	client, outage := c.client.Load(), c.Err()
	if client == nil {
		return cmp.Or(outage, c.wrapError(goredis.ErrClosed))
	}
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := do(limited, *client)
	if err == nil || errors.Is(err, goredis.Nil) {
		return nil
	}
	if goredis.HasErrorPrefix(err, "WRONGTYPE") { // one key is at fault, and Redis is not
		return c.wrapError(fmt.Errorf("%w, or another program uses its key: %w", ledger.ErrDamaged, err))
	}
	err = c.wrapError(err)
	if ctx.Err() == nil && outage == nil && !errors.Is(err, store.ErrNotAllowed) { // a call from within an outage may outlast it
		c.onFailure(err)
	}
	return err
}

// get runs a read that a request waits for. It returns nil if there is no value.
func (c *Conn) get(ctx context.Context, read func(context.Context, goredis.UniversalClient) *goredis.StringCmd) (value []byte, err error) {
	err = c.call(ctx, c.Timeout(), func(ctx context.Context, client goredis.UniversalClient) error {
		value, err = read(ctx, client).Bytes()
		return err
	})
	if len(value) == 0 {
		return nil, err
	}
	return value, err
}

// Timeout returns how long a request may wait for Redis.
func (c *Conn) Timeout() time.Duration { return c.config.Load().Timeout }

// bulkTimeout bounds a call that no request waits for.
const bulkTimeout = 5 * time.Second

// probeTimeout bounds a call that finds out whether Redis answers.
func (config Config) probeTimeout() time.Duration { return max(time.Second, config.Timeout) }

// key names a key. All keys with one tag lie in one slot of a cluster.
func (c *Conn) key(kind, tag string) string {
	return c.config.Load().Prefix + ":" + kind + ":{" + tag + "}"
}

// eachMaster visits the servers that take writes, perhaps several at once.
func eachMaster(ctx context.Context, client goredis.UniversalClient, visit func(context.Context, *goredis.Client) error) error {
	if cluster, ok := client.(*goredis.ClusterClient); ok {
		return cluster.ForEachMaster(ctx, visit)
	}
	return visit(ctx, client.(*goredis.Client))
}
