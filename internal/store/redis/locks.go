package redis

import (
	"context"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/cache"
)

// Locked reports which of names [Conn.TryLock] has taken.
func (c *Conn) Locked(ctx context.Context, names []cache.Digest) ([]bool, error) {
	taken := make([]bool, len(names))
	return taken, c.call(ctx, c.config.Load().Timeout, func(ctx context.Context, client goredis.UniversalClient) error {
		pipe := client.Pipeline()
		counts := make([]*goredis.IntCmd, len(names))
		for i, name := range names {
			counts[i] = pipe.Exists(ctx, c.digestKey("claim", name))
		}
		_, err := pipe.Exec(ctx)
		for i, count := range counts {
			taken[i] = count.Val() > 0
		}
		return err
	})
}
