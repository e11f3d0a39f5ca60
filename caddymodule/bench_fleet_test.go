package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/policy"
)

func benchCheck(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// limitedOn returns a handler with a quota and a rate, on server if that is not
// nil. It keeps working when a later one is made.
func limitedOn(b *testing.B, server *redistest.Server, quota, rate int64) *Handler {
	h := provisioned(b, &Handler{Limits: Limits{Quota: []Quota{{Limit: &quota, Period: "month"}}, Rate: []Rate{{&rate, caddy.Duration(time.Minute)}}}})
	kept, err := state.Acquire(h.app.DataDir)
	benchCheck(b, err)
	b.Cleanup(func() { benchCheck(b, kept.Release()) })
	if server != nil {
		h.app.settings.Redis, err = Redis{URL: server.URL, Timeout: caddy.Duration(10 * time.Second)}.provision()
		benchCheck(b, err)
		change, err := h.app.hub.Prepare(&h.app.settings)
		benchCheck(b, err)
		change.Apply()
	}
	return h
}

func mustServe(b *testing.B, h *Handler, key string) {
	if err := newBenchCall("/").serve(h, "Bearer "+key); err != nil {
		b.Error(err)
	}
}

// flatOut keeps all cores at work on one key for a while, and counts the requests.
func flatOut(b *testing.B, h *Handler, key string) int64 {
	var served atomic.Int64
	var workers sync.WaitGroup
	end := time.Now().Add(100 * time.Millisecond)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for ; time.Now().Before(end) && !b.Failed(); served.Add(64) {
				for range 64 {
					mustServe(b, h, key)
				}
			}
		})
	}
	workers.Wait()
	return served.Load()
}

// BenchmarkFleet has the two stores take short turns, so that other work on the
// machine slows both alike. With no network or upstream to hide behind, the
// ratio is the least that a gateway would see.
func BenchmarkFleet(b *testing.B) {
	server, key := redistest.Start(b), benchKey(b)
	embedded, shared := limitedOn(b, nil, 1e12, 1e12), limitedOn(b, server, 1e12, 1e12)
	var alone, together int64
	before := server.Commands()
	for b.Loop() {
		alone += flatOut(b, embedded, key)
		together += flatOut(b, shared, key)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*float64(server.Commands()-before)/float64(together), "commands/100req")
	b.ReportMetric(float64(together)/float64(alone), "redis/embedded")
	b.ReportMetric(10*float64(together)/float64(b.N), "req/s")
}

// BenchmarkFleetLicense measures what one license costs Redis. Run it once, with -benchtime 1x.
func BenchmarkFleetLicense(b *testing.B) {
	const licenses = 1000
	var keys []string
	for range licenses {
		keys = append(keys, benchKey(b))
	}
	// step reports the commands that each license takes while do runs.
	step := func(b *testing.B, server *redistest.Server, name string, do func()) {
		before := server.Commands()
		do()
		b.ReportMetric(float64(server.Commands()-before)/licenses, "commands/"+name)
	}
	const rows, records, activity = "*-*", "tollgate:i*1:{licenses}", "tollgate:i*1:{activity}"
	size := func(b *testing.B, server *redistest.Server, pattern string) float64 {
		pipe, ctx := server.Client.Pipeline(), context.Background()
		for _, key := range server.Client.Keys(ctx, pattern).Val() {
			pipe.MemoryUsage(ctx, key, 0)
		}
		replies, err := pipe.Exec(ctx)
		benchCheck(b, err)
		var sum int64
		for _, reply := range replies {
			sum += reply.(*redis.IntCmd).Val()
		}
		return float64(sum) / licenses
	}
	for _, listpack := range []int{64, 1024} {
		b.Run(fmt.Sprint("listpack=", listpack), func(b *testing.B) {
			server := redistest.Start(b, "--hash-max-listpack-value", strconv.Itoa(listpack))
			var h *Handler
			visit := func() {
				var clients sync.WaitGroup
				for i := range 100 {
					clients.Go(func() {
						for ; i < licenses; i += 100 {
							mustServe(b, h, keys[i])
						}
					})
				}
				clients.Wait()
				benchCheck(b, errors.Join(entered(b, h).Meter().Flush(nil), entered(b, h).Records.Flush(b.Context(), licenses)))
				for last := int64(0); server.Commands()-last > 20; time.Sleep(100 * time.Millisecond) { // records follow in the background
					last = server.Commands()
				}
			}
			for node := 1; node <= 10; node++ {
				switch h = limitedOn(b, server, 1e6, 1e4); node {
				case 1:
					step(b, server, "first-request", visit)
					step(b, server, "later-request", visit)
					b.ReportMetric(size(b, server, rows), "B/1-node")
					b.ReportMetric(size(b, server, records), "B/record")
					b.ReportMetric(size(b, server, activity), "B/last-use")
				case 2:
					step(b, server, "other-node", visit)
				default:
					visit()
				}
			}
			current := size(b, server, rows)
			b.ReportMetric(current, "B/10-nodes")
			for _, days := range []int{30, 400} {
				addDays(b, entered(b, h).Ledger(), days)
				b.ReportMetric(size(b, server, rows)-current, fmt.Sprintf("B/%d-days", days))
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// addDays gives every row usage on each of the last days.
func addDays(b *testing.B, store ledger.Store, days int) {
	var past []ledger.Past
	today := ledger.HourOf(time.Now()) / 24 * 24
	for day := range days {
		past = append(past, ledger.Past{Period: policy.Day, Start: today - ledger.Hour(24*(day+1)), Used: 1000})
	}
	benchCheck(b, store.Scan(b.Context(), "", today, func(key ledger.Key, row []byte, _ []ledger.Past) error {
		c := &ledger.Change{Key: key, Hint: row, Apply: func(stored []byte) ([]byte, []ledger.Past, error) { return stored, past, nil }}
		store.Update(b.Context(), []*ledger.Change{c})
		return c.Err
	}))
}
