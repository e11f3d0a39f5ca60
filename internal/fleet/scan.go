package fleet

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// readLicense returns both hashes at one instant, so that a day is never seen
// both in the row and in the past. Each is a list of names and values, and the
// first item is the length of the first.
const readLicense = `
local out = redis.call('HGETALL', KEYS[1])
table.insert(out, 1, tostring(#out))
for _, item in ipairs(redis.call('HGETALL', KEYS[2])) do out[#out+1] = item end
return out`

// Scan implements [ledger.Store].
func (c *Conn) Scan(ctx context.Context, license string, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) (err error) {
	licenses := []string{license}
	if license == "" {
		if licenses, err = c.licenses(ctx); err != nil {
			return err
		}
	}
	for batch := range slices.Chunk(licenses, 200) {
		replies := make([]*redis.Cmd, len(batch))
		err := c.call(ctx, bulkTimeout, func(ctx context.Context, client redis.UniversalClient) error {
			pipe := client.Pipeline()
			for i, license := range batch {
				replies[i] = pipe.Eval(ctx, readLicense, []string{c.key(usageKind, license), c.key(pastKind, license)})
			}
			_, err := pipe.Exec(ctx)
			return err
		})
		for i := 0; err == nil && i < len(batch); i++ {
			err = visitLicense(batch[i], replies[i], from, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// licenses returns the ids that have usage, sorted.
func (c *Conn) licenses(ctx context.Context) ([]string, error) {
	var mu sync.Mutex
	var ids []string
	prefix := strings.TrimSuffix(c.key(usageKind, ""), "}")
	err := c.call(ctx, time.Hour, func(ctx context.Context, client redis.UniversalClient) error {
		return eachMaster(ctx, client, func(ctx context.Context, master *redis.Client) error {
			for cursor := uint64(0); ; {
				keys, next, err := master.Scan(ctx, cursor, prefix+"*", 1000).Result()
				mu.Lock()
				for _, key := range keys {
					ids = append(ids, strings.TrimSuffix(key[len(prefix):], "}"))
				}
				mu.Unlock()
				if cursor = next; err != nil || cursor == 0 {
					return err
				}
			}
		})
	})
	slices.Sort(ids)
	return slices.Compact(ids), err // SCAN may repeat a key
}

func visitLicense(license string, reply *redis.Cmd, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) error {
	items, err := reply.StringSlice()
	if err != nil {
		return err
	}
	split, _ := strconv.Atoi(items[0])
	pasts := map[string][]ledger.Past{}
	for pair := range slices.Chunk(items[1+split:], 2) {
		meter, past, ok := readPast(pair[0], pair[1])
		if !ok {
			return fmt.Errorf("license %s: %w", license, ledger.ErrDamaged)
		}
		if past.Start >= from {
			pasts[meter] = append(pasts[meter], past)
		}
	}
	byName := func(a, b []string) int { return strings.Compare(a[0], b[0]) }
	for _, row := range slices.SortedFunc(slices.Chunk(items[1:1+split], 2), byName) {
		past := pasts[row[0]]
		slices.SortFunc(past, func(a, b ledger.Past) int {
			return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.Period, b.Period))
		})
		if err := visit(ledger.Key{License: license, Meter: row[0]}, []byte(row[1]), past); err != nil {
			return err
		}
	}
	return nil
}

func readPast(field, value string) (meter string, past ledger.Past, ok bool) {
	i := strings.IndexAny(field, "hd")
	if i < 0 {
		return "", past, false
	}
	start, startErr := strconv.ParseInt(field[:i], 10, 64)
	used, usedErr := strconv.ParseInt(value, 10, 64)
	period := policy.Period(slices.Index(periodLetters[:], field[i:i+1]))
	return field[i+1:], ledger.Past{Period: period, Start: ledger.Hour(start), Used: used}, startErr == nil && usedErr == nil && used >= 0
}
