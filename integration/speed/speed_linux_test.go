package speed

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

// The machine's speed drifts from second to second, which short rounds cancel.
// With many licenses a round must be long enough to hold the writes of usage.
const shortRound, longRound = 200 * time.Millisecond, 2 * time.Second

// sameHeaders has Caddy's own directives add fixed headers like the gateway's.
const sameHeaders = `
request_header X-License-Id 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41
request_header X-License-Entitlements api,export,support
request_header X-License-Expires 2030-12-31T23:59:59Z
request_header -Authorization
header {
	X-RateLimit-Limit 1000000
	X-RateLimit-Remaining 999999
	X-RateLimit-Reset 1
}`

func BenchmarkHotLicense(b *testing.B) {
	upstream, kg, key := startNginx(b), keygentest.NewServer(b), only(b, issue())
	token, publicKey := newJWT()
	bare := startCaddy(b, upstream, "", "").contender("bare Caddy", key, nil)
	bareHAProxy := &contender{name: "bare HAProxy", server: startHAProxy(b, upstream, ""), keys: only(b, token)}
	compare(b, shortRound,
		startCaddy(b, upstream, "", "").contender("a second bare Caddy", key, bare),
		startCaddy(b, upstream, "", licensed(keysatBlock)).contender("Tollgate, LIC1", key, bare),
		bare,
		startCaddy(b, upstream, "", licensed(keygenBlock(kg))).contender("Tollgate, Keygen", only(b, keygenKey(kg)), bare),
		startCaddy(b, upstream, "", sameHeaders).contender("Caddy, setting the same headers", key, bare),
		startCaddy(b, upstream, "", "forward_auth "+upstream.address+" {\nuri /auth\n}").contender("Caddy forward_auth", key, bare),
		bareHAProxy,
		&contender{name: "HAProxy jwt_verify", server: startHAProxy(b, upstream, publicKey), keys: bareHAProxy.keys, bare: bareHAProxy},
	)
}

const active = 100_000

func BenchmarkActiveLicenses(b *testing.B) {
	upstream, redis, keys := startNginx(b), redistest.Start(b), listOf(b, active, issue)
	bare := startCaddy(b, upstream, "", "").contender("bare Caddy", keys, nil)
	embedded := startCaddy(b, upstream, "", licensed(keysatBlock)).contender("100,000 licenses", keys, bare)
	shared := startCaddy(b, upstream, "license {\nsecret "+rand.Text()+rand.Text()+"\nredis "+redis.URL+"\n}", licensed(keysatBlock)).contender("100,000 on Redis", keys, bare)
	shared.warm()
	embedded.warm()
	compare(b, longRound, embedded, bare, shared)
}

// BenchmarkMillionLicenses sends a million keys to one gateway. It then compares
// that with a gateway that has seen 100,000: under those alone, and under all.
func BenchmarkMillionLicenses(b *testing.B) {
	upstream, all := startNginx(b), listOf(b, 10*active, issue)
	some := all
	some.count = active
	large := startCaddy(b, upstream, "", licensed(keysatBlock))
	empty := large.liveHeap()
	var heap, resident float64
	for filling := large.contender("filling", all, nil); filling.keys.next >= all.next; {
		all.next = filling.keys.next
		filling.load(10 * time.Second)
		heap, resident = max(heap, large.liveHeap()), max(resident, large.resident())
	}
	fmt.Printf("\nlive heap: %.0f MiB at the start, and at most %.0f MiB since; resident: at most %.0f MiB\n", empty, heap, resident)

	small := startCaddy(b, upstream, "", licensed(keysatBlock)).contender("100,000 seen and active", some, nil)
	seen := large.contender("1,000,000 seen, 100,000 active", some, small)
	small.warm()
	seen.warm()
	seen.warm() // the cache admits a key only once it is used more than another
	compare(b, longRound, small, seen)
	small.samples = nil
	compare(b, longRound, small, large.contender("1,000,000 in turn", all, small))

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		seen.warm()
		large.stop(signal)
		began := time.Now()
		large.start()
		if status := large.status(http.DefaultClient, all.first); status != http.StatusOK {
			b.Fatalf("got %d after a restart", status)
		}
		fmt.Printf("%s, then serving %.2f s after the start\n", signal, time.Since(began).Seconds())
	}
}

// BenchmarkMadeUpKeys sends ten new made-up keys for each customer's request:
// half are LIC1 keys with a wrong signature, and half only Keygen could judge.
func BenchmarkMadeUpKeys(b *testing.B) {
	const waves, customersPerWave, capCalls, capWindow = 12, 10_000, 60, 30 * time.Second
	kg := keygentest.NewServer(b)
	gateway := startCaddy(b, startNginx(b), "", licensed(keysatBlock+"\n"+keygenBlock(kg)))
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}
	began := time.Now()
	var customers []string
	for range 5 {
		known := keygenKey(kg)
		gateway.status(client, known)
		customers = append(customers, known, issue())
	}
	genuine := issue()
	var denied, admitted atomic.Int64
	fmt.Printf("\nlive heap in MiB, before and after each %d made-up keys: %.1f", 10*customersPerWave, gateway.liveHeap())
	for range waves {
		var wg sync.WaitGroup
		var sent atomic.Int64
		for range connections {
			wg.Go(func() {
				for n := sent.Add(1); n <= customersPerWave; n = sent.Add(1) {
					for range 5 {
						for _, key := range []string{rand.Text(), genuine[:40] + rand.Text()[:16] + genuine[56:]} {
							if gateway.status(client, key) == http.StatusOK {
								admitted.Add(1)
							}
						}
					}
					if gateway.status(client, customers[int(n)%len(customers)]) != http.StatusOK {
						denied.Add(1)
					}
				}
			})
		}
		wg.Wait()
		fmt.Printf(", %.1f", gateway.liveHeap())
	}
	took := time.Since(began)
	calls, allowed := kg.Calls().Total, capCalls*int(took/capWindow+1)
	fmt.Printf("\n%d of %d customers' requests denied; %d calls to Keygen in %.0f s, where the cap allows %d\n", denied.Load(), waves*customersPerWave, calls, took.Seconds(), allowed)
	if denied.Load() > 0 || admitted.Load() > 0 || calls > allowed {
		b.Errorf("a customer was denied, the cap was passed, or one of the made-up keys got in (%d did)", admitted.Load())
	}
	b.ReportMetric(0, "ns/op")
}
