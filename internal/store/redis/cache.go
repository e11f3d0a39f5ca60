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
func (c *Conn) Record(ctx context.Context, name cache.Digest) ([]byte, error) {
	return c.get(ctx, func(ctx context.Context, client goredis.UniversalClient) *goredis.StringCmd {
		return client.Get(ctx, c.digestKey("record", name))
	})
}

// PutRecord implements [cache.Store].
func (c *Conn) PutRecord(ctx context.Context, name cache.Digest, sealed []byte, keepUntil time.Time) error {
	return c.call(ctx, c.Timeout(), func(ctx context.Context, client goredis.UniversalClient) error {
		return client.Set(ctx, c.digestKey("record", name), sealed, max(time.Until(keepUntil), time.Second)).Err()
	})
}
