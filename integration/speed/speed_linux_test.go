package speed

import (
	"crypto/rand"
	"flag"
	"fmt"
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

var licenses = flag.Int("licenses", 100_000, "the `number` of active licenses; the cases with a million have ten times as many")

func manyLicenses() int { return *licenses * 10 }

// BenchmarkTable runs each case that has a target. The returning licenses are idle during the two
// cases that take longest to warm, so that the work which follows idleness disturbs no round.
func BenchmarkTable(b *testing.B) {
	b.Run("Hot", BenchmarkHotLicense)
	b.Run("Active", BenchmarkActiveLicenses)
	b.Run("Redis", BenchmarkActiveOnRedis)
	r := startReturning(b)
	b.Run("Keygen", BenchmarkKeygenLicenses)
	r.measure()
	b.Run("Zipf", BenchmarkZipfLicenses)
	r.report()
}

func BenchmarkHotLicense(b *testing.B) {
	upstream, kg, key := startNginx(b), keygentest.NewServer(b), only(b, issue())
	base := startBaseline(b, upstream, key)
	base.compare(b, shortRound,
		base.contender("one hot license, LIC1", startCaddy(b, upstream, "", licensed(keysatBlock)), key),
		base.contender("one hot license, Keygen", startCaddy(b, upstream, "", licensed(keygenBlock(kg))), only(b, keygenKey(kg))),
		base.contender("Caddy, setting the same headers", startCaddy(b, upstream, "", sameHeaders), key),
	)
}

func BenchmarkActiveLicenses(b *testing.B) { compareActive(b, false) }

func BenchmarkActiveOnRedis(b *testing.B) { compareActive(b, true) }

// compareActive sends the keys in turn. With more contenders in a round, a turn would
// take so long that the licenses went idle.
func compareActive(b *testing.B, onRedis bool) {
	upstream, keys := startNginx(b), listOf(b, *licenses, issue)
	base := startBaseline(b, upstream, keys)
	start := func(kind, source string) *contender {
		name := fmt.Sprintf("%d active, %s", *licenses, kind)
		if !onRedis {
			return base.contender(name, startCaddy(b, upstream, "", licensed(source)), keys)
		}
		redis := redistest.Start(b)
		global := "license {\nsecret " + rand.Text() + rand.Text() + "\nredis " + redis.URL + "\n}"
		c := base.contender(name+", on Redis", startCaddy(b, upstream, global, licensed(source)), keys)
		c.redis = redis
		return c
	}
	signed, registry := start("LIC1", keysatBlock), start("registry", registryBlock)
	registry.keys = listOf(b, *licenses, registry.caddy.registryKeys())
	signed.warmAndWeigh()
	registry.warmAndWeigh()
	base.compare(b, longRound, signed, registry)
}

// warmAndWeigh is warm, and prints the memory that each license then takes.
func (c *contender) warmAndWeigh() {
	c.warm()
	empty, full := c.caddy.empty, c.caddy.liveMemory()
	fmt.Printf("\n%s: live memory went from %.0f to %.0f MiB, %.0f bytes for each license\n", c.name, empty, full, (full-empty)*mebibyte/float64(c.keys.count))
}

// BenchmarkKeygenLicenses gets the answers under a high cap on calls, and then restarts with
// the default cap and with reporting on. No answer needs a refresh during the rounds.
func BenchmarkKeygenLicenses(b *testing.B) {
	const ttl = "ttl 24h"
	upstream, kg := startNginx(b), keygentest.NewServer(b)
	keys := listOf(b, *licenses, func() string { return keygenKey(kg) })
	base := startBaseline(b, upstream, keys)
	gateway := startCaddy(b, upstream, "", licensed(keygenBlock(kg, ttl, "max_calls 100000 1s", "timeout 20s", "report_usage off")))
	c := base.contender(fmt.Sprintf("%d active, Keygen", *licenses), gateway, keys)
	c.warm()
	gateway.stop(syscall.SIGTERM)
	gateway.configure(upstream, "", licensed(keygenBlock(kg, ttl)))
	gateway.start()
	c.warmAndWeigh()
	base.compare(b, longRound, c)
}

// BenchmarkZipfLicenses sends each of a million keys once, and then draws from them.
func BenchmarkZipfLicenses(b *testing.B) {
	upstream, all := startNginx(b), listOf(b, manyLicenses(), issue)
	draws := all.zipf(b, all.count)
	base, gateway := startBaseline(b, upstream, draws), startCaddy(b, upstream, "", licensed(keysatBlock))
	base.contender("filling", gateway, all).fill()
	c := base.contender(fmt.Sprintf("%d licenses, Zipf", all.count), gateway, draws)
	for c.keys.sent < draws.count/5 { // the cache learns which keys are popular
		c.load(5 * time.Second)
	}
	base.compare(b, longRound, c)

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		c.load(longRound)
		gateway.stop(signal)
		began := time.Now()
		gateway.start()
		if status := gateway.status(http.DefaultClient, all.first); status != http.StatusOK {
			b.Fatalf("got %d after a restart", status)
		}
		fmt.Printf("%s, then serving %.2f s after the start\n", signal, time.Since(began).Seconds())
	}
}
