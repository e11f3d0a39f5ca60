package redis

import (
	"context"
	"encoding/hex"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/cache"
)

func (c *Conn) digestKey(kind string, name cache.Digest) string {
	return c.key(kind, hex.EncodeToString(name[:]))
}

// Record implements [cache.Store].
func (c *Conn) Record(ctx context.Context, name cache.Digest) (sealed []byte, err error) {
	err = c.call(ctx, c.config.Load().Timeout, func(ctx context.Context, client goredis.UniversalClient) (err error) {
		sealed, err = client.Get(ctx, c.digestKey("record", name)).Bytes()
		return err
	})
	if len(sealed) == 0 {
		sealed = nil
	}
	return sealed, err
}

// PutRecord implements [cache.Store].
func (c *Conn) PutRecord(ctx context.Context, name cache.Digest, sealed []byte, keepUntil time.Time) error {
	return c.call(ctx, c.config.Load().Timeout, func(ctx context.Context, client goredis.UniversalClient) error {
		return client.Set(ctx, c.digestKey("record", name), sealed, max(time.Until(keepUntil), time.Second)).Err()
	})
}

// TryLock marks name for life, and reports whether it was free. Of all the nodes
// that claim a name at once, one gets it.
func (c *Conn) TryLock(ctx context.Context, name cache.Digest, life time.Duration) (won bool, err error) {
	err = c.call(ctx, c.config.Load().Timeout, func(ctx context.Context, client goredis.UniversalClient) (err error) {
		won, err = client.SetNX(ctx, c.digestKey("claim", name), 1, life).Result()
		return err
	})
	return won, err
}

// Unlock frees a name before its time.
func (c *Conn) Unlock(ctx context.Context, name cache.Digest) error {
	return c.call(ctx, c.config.Load().Timeout, func(ctx context.Context, client goredis.UniversalClient) error {
		return client.Del(ctx, c.digestKey("claim", name)).Err()
	})
}
