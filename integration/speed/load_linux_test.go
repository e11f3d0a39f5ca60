package speed

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

// connections is as many as Caddy keeps open to an upstream.
const connections = 32

// A contender is one server under one kind of traffic.
type contender struct {
	name   string
	server *server
	keys   keyList
	// stock and equal are the bare proxies that it is compared with, or nil: one with
	// the default settings, and one whose collector is set as this contender's is.
	stock, equal *contender
	// caddy is nil for other proxies.
	caddy *caddy
	// redis is the gateway's store, whose CPU is charged with its own, or nil.
	redis *redistest.Server

	samples []sample
	// charged is the CPU of all loads so far.
	charged time.Duration
	// began and ended are readings from before the first round and after the last.
	began, ended reading
}

// A sample is one run of wrk.
type sample struct {
	answers           float64
	elapsed, p99, cpu time.Duration
}

// charge adds work that the requests have left for later. Under a load that does not
// pause, it would take its share of all cores away from them.
func (s *sample) charge(cpu time.Duration) {
	s.cpu += cpu
	s.elapsed += cpu / time.Duration(runtime.NumCPU())
}

func (c *contender) cpu() time.Duration {
	if c.redis != nil {
		return c.server.cpu() + c.redis.CPU()
	}
	return c.server.cpu()
}

func (c *contender) isGateway() bool { return c.caddy != nil && c.caddy.licensed }

// load runs wrk, and fails unless every answer is a 200. With many licenses, it
// also charges what the gateway then does until it is quiet.
func (c *contender) load(length time.Duration) sample {
	s, before := c.server, c.cpu()
	// wrk counts in whole seconds, but ends at its next tenth when it is interrupted.
	ctx, cancel := context.WithTimeout(context.Background(), length-20*time.Millisecond)
	defer cancel()
	wrk := exec.CommandContext(ctx, installed(s.b, "wrk"), "-t1", "-c"+strconv.Itoa(connections), "-d"+strconv.Itoa(int(length.Seconds())+1), "--timeout", "20", "-s", "keys.lua",
		"http://"+s.address+"/", "--", c.keys.path, strconv.Itoa(c.keys.count), strconv.Itoa(c.keys.sent%c.keys.count))
	wrk.Cancel = func() error { return wrk.Process.Signal(os.Interrupt) }
	out, err := wrk.CombinedOutput()
	if !wrk.ProcessState.Success() || number(out, `failures=(\d+)`) > 0 || number(out, `answers=(\d+)`) == 0 {
		s.b.Fatalf("%s: %v\n%s\n%s", c.name, err, out, s.log())
	}
	c.keys.sent += int(number(out, `taken=(\d+)`))
	micros := func(name string) time.Duration { return time.Duration(number(out, name+`=(\d+)`)) * time.Microsecond }
	after := c.cpu()
	result := sample{answers: number(out, `answers=(\d+)`), elapsed: micros("micros"), p99: micros("p99"), cpu: after - before}
	if c.isGateway() && c.keys.count > 1 {
		c.awaitQuiet()
		result.charge(c.cpu() - after)
	}
	c.charged += result.cpu
	return result
}

// awaitQuiet waits for the routine write of usage, which comes twice a second.
func (c *contender) awaitQuiet() {
	time.Sleep(450 * time.Millisecond)
	for range 300 {
		before := c.cpu()
		time.Sleep(100 * time.Millisecond)
		if c.cpu()-before < 20*time.Millisecond {
			return
		}
	}
}

// warm has every key served once, which wrk could not promise. It also has each license's record
// and last use stored, which the gateway would spread over minutes.
func (c *contender) warm() {
	const storedByAList = 5000
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}
	defer client.CloseIdleConnections()
	for keys := range slices.Chunk(c.keys.all(), storedByAList) {
		c.serveEach(client, keys)
		c.caddy.call("list", nil)
	}
	c.awaitQuiet()
}

func (c *contender) serveEach(client *http.Client, keys []string) {
	var wg sync.WaitGroup
	for first := range connections {
		wg.Go(func() {
			for i := first; i < len(keys); i += connections {
				if status := c.server.status(client, keys[i]); status != http.StatusOK {
					c.server.b.Errorf("%s: got %d while warming", c.name, status)
					return
				}
			}
		})
	}
	wg.Wait()
	if c.server.b.Failed() {
		c.server.b.Fatalf("%s", c.server.log())
	}
}

// fill sends more keys than memory holds, and prints the most memory that this took.
func (c *contender) fill() {
	var live, resident float64
	for c.keys.sent < c.keys.count {
		c.load(10 * time.Second)
		live = max(live, c.caddy.liveMemory())
		resident = max(resident, c.caddy.resident())
	}
	fmt.Printf("\n%d licenses: live memory %.0f MiB at the start, and at most %.0f MiB since; resident: at most %.0f MiB\n", c.keys.count, c.caddy.empty, live, resident)
}
