package redis

import (
	"context"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/cache"
)

// lockKind is the stored name of a lock.
const lockKind = "claim"

// TryLock implements [store.Locks].
func (c *Conn) TryLock(ctx context.Context, name cache.Digest, ttl time.Duration) (won bool, err error) {
	err = c.call(ctx, c.Timeout(), func(ctx context.Context, client goredis.UniversalClient) (err error) {
		won, err = client.SetNX(ctx, c.digestKey(lockKind, name), 1, ttl).Result()
		return err
	})
	return won, err
}

// Unlock implements [store.Locks].
func (c *Conn) Unlock(ctx context.Context, name cache.Digest) error {
	return c.call(ctx, c.Timeout(), func(ctx context.Context, client goredis.UniversalClient) error {
		return client.Del(ctx, c.digestKey(lockKind, name)).Err()
	})
}

// Locked implements [store.Locks].
func (c *Conn) Locked(ctx context.Context, names []cache.Digest) ([]bool, error) {
	taken := make([]bool, len(names))
	return taken, c.call(ctx, c.Timeout(), func(ctx context.Context, client goredis.UniversalClient) error {
		pipe := client.Pipeline()
		counts := make([]*goredis.IntCmd, len(names))
		for i, name := range names {
			counts[i] = pipe.Exists(ctx, c.digestKey(lockKind, name))
		}
		_, err := pipe.Exec(ctx)
		for i, count := range counts {
			taken[i] = count.Val() > 0
		}
		return err
	})
}
