package speed

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"
)

var idle = flag.Duration("idle", 130*time.Second, "how long the returning licenses are idle")

// returningRound is short, since each key can be sent only once.
const returningRound = 500 * time.Millisecond

// returning is the case in which each request is for a license that has been idle.
type returning struct {
	b       *testing.B
	base    baseline
	gateway *contender
	// visited is when the last of the first requests was answered, and measured when the rounds began.
	visited, measured time.Time
	// settled gets a reading once the licenses have been idle again.
	settled chan reading
}

func BenchmarkReturningLicenses(b *testing.B) {
	r := startReturning(b)
	r.measure()
	r.report()
}

// startReturning sends each license's first request.
func startReturning(b *testing.B) *returning {
	upstream, keys := startNginx(b), listOf(b, *licenses, issue)
	r := &returning{b: b, base: startBaseline(b, upstream, keys), settled: make(chan reading, 1)}
	r.gateway = r.base.contender(fmt.Sprintf("%d returning", *licenses), startCaddy(b, upstream, "", licensed(keysatBlock)), keys)
	r.gateway.warm()
	r.visited = time.Now()
	return r
}

// measure waits until all licenses have been idle, and runs rounds until the keys run out.
func (r *returning) measure() {
	time.Sleep(time.Until(r.visited.Add(*idle)))
	r.measured = time.Now()
	c := r.gateway
	hot := r.base.contender("warming", c.caddy, only(r.b, issue()))
	for _, warming := range []*contender{r.base.stock, r.base.equal, hot} {
		warming.load(time.Second)
	}
	measure(returningRound, []*contender{r.base.stock, r.base.equal, c}, func() bool { return c.keys.sent <= c.keys.count })
	timer := time.AfterFunc(*idle, func() { r.settled <- c.read() })
	r.b.Cleanup(func() { timer.Stop() })
}

// report prints the gateway twice. The second line also charges all that it has done between the
// rounds, and for as long after them as it takes the licenses to go idle again.
func (r *returning) report() {
	c := r.gateway
	whole := *c
	whole.name = "the same, until idle again"
	whole.ended = <-r.settled
	whole.samples = slices.Clone(c.samples)
	requests := whole.ended.requests - c.began.requests
	late := whole.ended.uncharged - c.began.uncharged
	whole.ended.uncharged -= late
	for i, s := range c.samples {
		whole.samples[i].charge(time.Duration(float64(late) * s.answers / requests))
	}
	fmt.Printf("\nidle for at least %.0f s; %.0f requests, with those of a dropped last round, caused %.0f writes to the store during the rounds and %.0f later\n",
		r.measured.Sub(r.visited).Seconds(), requests, c.ended.writes-c.began.writes, whole.ended.writes-c.ended.writes)
	fmt.Printf("if each request waited for a write, there would be at least %d for each 1,000\n", 1000/connections)
	printTable(r.b, returningRound, []*contender{r.base.stock, r.base.equal, c, &whole})
}
