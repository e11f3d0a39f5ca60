package redis

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// readLicenseScript returns both hashes at one instant, so that a day is never seen
// both in the row and in the past. Each is a list of names and values, or nil if
// its key holds something else.
const readLicenseScript = `
local out = {}
for i, key in ipairs(KEYS) do
	out[i] = redis.pcall('HGETALL', key)
	if out[i].err then
		if not string.find(out[i].err, 'WRONGTYPE') then return out[i] end
		out[i] = false
	end
end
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
		replies := make([]*goredis.Cmd, len(batch))
		err := c.call(ctx, bulkTimeout, func(ctx context.Context, client goredis.UniversalClient) error {
			pipe := client.Pipeline()
			for i, license := range batch {
				replies[i] = pipe.Eval(ctx, readLicenseScript, []string{c.key(usageKind, license), c.key(pastKind, license)})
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
	err := c.call(ctx, time.Hour, func(ctx context.Context, client goredis.UniversalClient) error {
		return eachMaster(ctx, client, func(ctx context.Context, master *goredis.Client) error {
			keys := master.Scan(ctx, 0, prefix+"*", 1000).Iterator()
			for key := range keys.Vals(ctx) {
				mu.Lock()
				ids = append(ids, strings.TrimSuffix(key[len(prefix):], "}"))
				mu.Unlock()
			}
			return keys.Err()
		})
	})
	slices.Sort(ids)
	return slices.Compact(ids), err // SCAN may repeat a key
}

func visitLicense(license string, reply *goredis.Cmd, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) error {
	hashes, err := reply.Slice()
	if err != nil {
		return err
	}
	rows, rowsOK := readHash(hashes[0])
	history := readHistory(hashes[1], from, rows)
	if !rowsOK || len(rows) == 0 && history.allDamaged {
		return visit(ledger.Key{License: license, Meter: ledger.UnknownMeter}, []byte{}, nil)
	}
	for _, meter := range slices.Sorted(maps.Keys(rows)) {
		row, past := []byte(rows[meter]), history.pasts[meter]
		if history.allDamaged || history.damaged[meter] {
			row, past = []byte{}, nil
		}
		slices.SortFunc(past, func(a, b ledger.Past) int {
			return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.Part, b.Part), cmp.Compare(a.Period, b.Period))
		})
		if err := visit(ledger.Key{License: license, Meter: meter}, row, past); err != nil {
			return err
		}
	}
	return nil
}

func readHash(reply any) (hash map[string]string, ok bool) {
	items, ok := reply.([]any)
	hash = make(map[string]string, len(items)/2)
	for pair := range slices.Chunk(items, 2) {
		name, _ := pair[0].(string)
		hash[name], _ = pair[1].(string)
	}
	return hash, ok
}

// A history is the past usage of one license, by meter.
type history struct {
	pasts   map[string][]ledger.Past
	damaged map[string]bool
	// allDamaged is set for damage that could belong to any meter.
	allDamaged bool
}

// readHistory leaves out what lies before from, damaged or not.
func readHistory(reply any, from ledger.Hour, rows map[string]string) history {
	fields, ok := readHash(reply)
	h := history{pasts: map[string][]ledger.Past{}, damaged: map[string]bool{}, allDamaged: !ok}
	for field, value := range fields {
		meter, past, named := readPastName(field)
		used, err := strconv.ParseInt(value, 10, 64)
		_, hasRow := rows[meter]
		switch {
		case !named:
			h.allDamaged = true
		case past.Start < from:
		case err == nil && used >= 0:
			past.Used = used
			h.pasts[meter] = append(h.pasts[meter], past)
		case hasRow:
			h.damaged[meter] = true
		default:
			h.allDamaged = true
		}
	}
	return h
}

func readPastName(field string) (meter string, past ledger.Past, ok bool) {
	i := strings.IndexAny(field, "hd")
	if i < 0 {
		return "", past, false
	}
	start, err := strconv.ParseInt(field[:i], 10, 64)
	period := policy.Period(slices.Index(periodLetters[:], field[i:i+1]))
	meter, _, _ = strings.Cut(field[i+1:], " ")
	part := slices.Index(partSuffixes[:], field[i+1+len(meter):])
	return meter, ledger.Past{Period: period, Start: ledger.Hour(start), Part: ledger.Part(part)}, err == nil && part >= 0
}
