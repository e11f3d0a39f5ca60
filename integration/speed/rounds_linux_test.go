package speed

import (
	"context"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"testing"
	"text/tabwriter"
	"time"
)

var (
	each     = flag.Duration("each", 40*time.Second, "how long each server is measured, in all rounds together")
	profiles = flag.String("profiles", "", "a `directory` for a CPU profile of each Caddy, taken after the rounds")
)

// connections is as many as Caddy keeps open to an upstream.
const connections = 32

// A contender is one server under one kind of traffic.
type contender struct {
	name   string
	server *server
	keys   keyList
	// bare is what it is compared with, or nil.
	bare *contender
	// caddy is nil for other proxies.
	caddy   *caddy
	samples []sample
}

func (c *caddy) contender(name string, keys keyList, bare *contender) *contender {
	return &contender{name: name, server: c.server, caddy: c, keys: keys, bare: bare}
}

// A sample is one run of wrk. Its times are in microseconds.
type sample struct{ answers, perSecond, p99, cpu float64 }

// load runs wrk, and fails unless every answer is a 200. It goes on counting the
// server's CPU until that is quiet, so that work which it has put off is charged.
func (c *contender) load(length time.Duration) sample {
	s, before := c.server, c.server.cpu()
	// wrk counts in whole seconds, but ends at its next tenth when it is interrupted.
	ctx, cancel := context.WithTimeout(context.Background(), length-20*time.Millisecond)
	defer cancel()
	wrk := exec.CommandContext(ctx, installed(s.b, "wrk"), "-t1", "-c"+strconv.Itoa(connections), "-d"+strconv.Itoa(int(length.Seconds())+1), "--timeout", "20", "-s", "keys.lua",
		"http://"+s.address+"/", "--", c.keys.path, strconv.Itoa(c.keys.count), strconv.Itoa(c.keys.next))
	wrk.Cancel = func() error { return wrk.Process.Signal(os.Interrupt) }
	out, err := wrk.CombinedOutput()
	if !wrk.ProcessState.Success() || number(out, `failures=(\d+)`) > 0 {
		s.b.Fatalf("%s: %v\n%s\n%s", c.name, err, out, s.log())
	}
	if c.keys.count > 1 {
		s.awaitQuiet()
	}
	answers := number(out, `answers=(\d+)`)
	c.keys.next = (c.keys.next + int(answers)) % c.keys.count
	return sample{answers, answers / number(out, `micros=(\d+)`) * 1e6, number(out, `p99=(\d+)`), float64((s.cpu() - before).Microseconds()) / answers}
}

// awaitQuiet waits for the routine write of usage, which comes twice a second.
func (s *server) awaitQuiet() {
	time.Sleep(450 * time.Millisecond)
	for range 300 {
		before := s.cpu()
		if time.Sleep(100 * time.Millisecond); s.cpu()-before < 20*time.Millisecond {
			return
		}
	}
}

// warm sends every key at least once.
func (c *contender) warm() {
	for sent := 0.0; sent < float64(c.keys.count); {
		sent += c.load(5 * time.Second).answers
	}
}

// compare measures each contender once a round, and prints the table. The order
// is shuffled, since a server is quicker when it has only just run.
func compare(b *testing.B, length time.Duration, all ...*contender) {
	order, random := slices.Clone(all), rand.New(rand.NewPCG(1, 1))
	for _, c := range all {
		c.load(time.Second)
	}
	rounds := int(*each / length)
	for range rounds {
		for _, c := range order {
			c.samples = append(c.samples, c.load(length))
		}
		random.Shuffle(len(order), reflect.Swapper(order))
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\n%d rounds of %s\trequests/s\tratio\tp99 ms\tratio\tCPU µs\tratio\n", rounds, length)
	for _, c := range all {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", c.name, c.cell("%.0f", func(s sample) float64 { return s.perSecond }),
			c.cell("%.1f", func(s sample) float64 { return s.p99 / 1000 }), c.cell("%.0f", func(s sample) float64 { return s.cpu }))
	}
	w.Flush()
	for _, c := range all {
		c.profile()
	}
	b.ReportMetric(0, "ns/op")
}

// cell gives a figure's median, and the geometric mean of its ratios to the bare
// proxy's in the same round, with twice the standard error.
func (c *contender) cell(format string, figure func(sample) float64) string {
	var values []float64
	var sum, squares float64
	for i, s := range c.samples {
		if values = append(values, figure(s)); c.bare != nil {
			ratio := math.Log(figure(s) / figure(c.bare.samples[i]))
			sum, squares = sum+ratio, squares+ratio*ratio
		}
	}
	slices.Sort(values)
	text := fmt.Sprintf(format+"\t", values[len(values)/2])
	if c.bare == nil {
		return text
	}
	n := float64(len(values))
	mean := math.Exp(sum / n)
	return text + fmt.Sprintf("%.3f ±%.3f", mean, 2*mean*math.Sqrt((squares-sum*sum/n)/(n-1)/n))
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
	name := regexp.MustCompile(`\W+`).ReplaceAllString(c.name, "-") + ".prof"
	if err := os.WriteFile(filepath.Join(*profiles, name), profile, 0o600); err != nil {
		c.server.b.Error(err)
	}
}
