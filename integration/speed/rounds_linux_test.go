package speed

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"text/tabwriter"
	"time"
)

var (
	each     = flag.Duration("each", 25*time.Second, "how long each server is measured, in all rounds together")
	profiles = flag.String("profiles", "", "a `directory` for CPU and heap profiles of each Caddy, taken after the rounds")
)

// The machine's speed drifts from second to second, which short rounds cancel.
// With many licenses a round must be long enough to hold the writes of usage.
const shortRound, longRound = 200 * time.Millisecond, time.Second

// A baseline is bare Caddy twice: with Go's default collector settings, and with
// the floor that the tollgate program keeps under its heap.
type baseline struct{ stock, equal *contender }

func startBaseline(b *testing.B, upstream *server, keys keyList) baseline {
	stock := baseline{}.contender("stock Caddy", startCaddy(b, upstream, "", "", "GOGC=100", "GOMEMLIMIT=off"), keys)
	equal := baseline{stock: stock}.contender("bare Caddy, heap floor on", startCaddy(b, upstream, "", ""), keys)
	return baseline{stock, equal}
}

func (base baseline) contender(name string, c *caddy, keys keyList) *contender {
	return &contender{name: name, server: c.server, caddy: c, keys: keys, stock: base.stock, equal: base.equal}
}

// compare measures the baseline and the others, and prints the table.
func (base baseline) compare(b *testing.B, length time.Duration, others ...*contender) {
	all := append([]*contender{base.stock, base.equal}, others...)
	for _, c := range all {
		c.load(time.Second)
	}
	measure(length, all, func() bool { return true })
	printTable(b, length, all)
	for _, c := range all {
		c.profile()
	}
}

// measure loads each contender once a round, in shuffled order, since a server is quicker
// when it has only just run. A round after which valid is false is dropped, and is the last.
func measure(length time.Duration, all []*contender, valid func() bool) {
	order, random := slices.Clone(all), rand.New(rand.NewPCG(1, 1))
	for _, c := range all {
		c.began = c.read()
	}
	for range *each / length {
		round := map[*contender]sample{}
		for _, c := range order {
			round[c] = c.load(length)
		}
		if !valid() {
			break
		}
		for c, s := range round {
			c.samples = append(c.samples, s)
		}
		random.Shuffle(len(order), reflect.Swapper(order))
	}
	for _, c := range all {
		c.ended = c.read()
	}
}

// A reading is a contender's running totals.
type reading struct {
	// uncharged is the CPU that no load was charged.
	uncharged time.Duration
	// Only a gateway has these. writes counts batches.
	requests, writes, misses float64
}

func (c *contender) read() reading {
	r := reading{uncharged: c.cpu() - c.charged}
	if c.isGateway() {
		metrics := c.caddy.ask("/metrics")
		r.requests = total(metrics, "tollgate_decisions_total")
		r.writes = total(metrics, "tollgate_store_writes_total")
		r.misses = total(metrics, "tollgate_cache_misses_total")
	}
	return r
}

// total adds up a metric over all its labels.
func total(metrics []byte, name string) (sum float64) {
	for _, match := range regexp.MustCompile(`(?m)^`+name+`(?:\{.*\})? (\S+)$`).FindAllSubmatch(metrics, -1) {
		sum += must(strconv.ParseFloat(string(match[1]), 64))
	}
	return sum
}

func perSecond(s sample) float64 { return s.answers / s.elapsed.Seconds() }
func p99Millis(s sample) float64 { return s.p99.Seconds() * 1e3 }
func cpuMicros(s sample) float64 { return s.cpu.Seconds() * 1e6 / s.answers }

func printTable(b *testing.B, length time.Duration, all []*contender) {
	rounds := len(all[0].samples)
	if rounds < 2 {
		b.Fatal("too few rounds to give an error; raise -each or -licenses")
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\n%d rounds of %s\trequests/s\tto stock\tto equal GC\tCPU µs\tto stock\tto equal GC\tp99 ms\tto stock\tper 1,000 requests\n", rounds, length)
	for _, c := range all {
		fmt.Fprintln(w, strings.Join([]string{
			c.name,
			fmt.Sprintf("%.0f", c.median(perSecond)), c.ratio(c.stock, perSecond), c.ratio(c.equal, perSecond),
			fmt.Sprintf("%.0f", c.median(cpuMicros)), c.ratio(c.stock, cpuMicros), c.ratio(c.equal, cpuMicros),
			fmt.Sprintf("%.1f", c.median(p99Millis)), c.ratio(c.stock, p99Millis),
			c.counts(),
		}, "\t"))
	}
	w.Flush()
	b.ReportMetric(0, "ns/op")
}

func (c *contender) median(figure func(sample) float64) float64 {
	var values []float64
	for _, s := range c.samples {
		values = append(values, figure(s))
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// ratio gives the geometric mean of a figure's ratios to the bare proxy's in the
// same round, with twice the standard error.
func (c *contender) ratio(bare *contender, figure func(sample) float64) string {
	if bare == nil {
		return ""
	}
	var sum, squares float64
	for i, s := range c.samples {
		ratio := math.Log(figure(s) / figure(bare.samples[i]))
		sum += ratio
		squares += ratio * ratio
	}
	n := float64(len(c.samples))
	mean := math.Exp(sum / n)
	return fmt.Sprintf("%.3f ±%.3f", mean, 2*mean*math.Sqrt((squares-sum*sum/n)/(n-1)/n))
}

// counts gives what a gateway has done for each 1,000 requests. The CPU that it
// used while others were measured shows whether work has escaped the charge.
func (c *contender) counts() string {
	if !c.isGateway() {
		return ""
	}
	thousands := (c.ended.requests - c.began.requests) / 1000
	uncharged := c.ended.uncharged - c.began.uncharged
	return fmt.Sprintf("%.2f store writes, %.0f cache misses, %.1f ms of CPU not charged",
		(c.ended.writes-c.began.writes)/thousands, (c.ended.misses-c.began.misses)/thousands, uncharged.Seconds()*1e3/thousands)
}

func (c *contender) profile() {
	if *profiles == "" || c.caddy == nil {
		return
	}
	const seconds = 10
	var profile []byte
	var wg sync.WaitGroup
	wg.Go(func() { profile = c.caddy.ask("/debug/pprof/profile?seconds=" + strconv.Itoa(seconds)) })
	fmt.Printf("the profile of %s covers %.0f requests\n", c.name, c.load(seconds*time.Second).answers)
	wg.Wait()
	name := filepath.Join(*profiles, regexp.MustCompile(`\W+`).ReplaceAllString(c.name, "-"))
	heap := c.caddy.ask("/debug/pprof/heap?gc=1")
	if err := errors.Join(os.WriteFile(name+".prof", profile, 0o600), os.WriteFile(name+".heap", heap, 0o600)); err != nil {
		c.server.b.Error(err)
	}
}
