package speed

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/testport"
)

// A caddy is the tollgate program, with or without a license block.
type caddy struct {
	*server
	admin    string
	licensed bool
	// empty is its live memory at the first start.
	empty float64
}

// startCaddy puts handlers in front of a reverse_proxy to upstream.
func startCaddy(b *testing.B, upstream *server, global, handlers string, env ...string) *caddy {
	c := &caddy{server: newServer(b), admin: testport.Address()}
	c.env = env
	c.configure(upstream, global, handlers)
	c.start()
	for began := time.Now(); !bytes.Contains(c.log(), []byte("serving initial configuration")); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > time.Minute {
			b.Fatalf("Caddy listens, but has not started:\n%s", c.log())
		}
	}
	c.empty = c.liveMemory()
	return c
}

func (c *caddy) configure(upstream *server, global, handlers string) {
	c.licensed = strings.HasPrefix(handlers, "license ")
	c.write("Caddyfile", fmt.Sprintf("{\nadmin %s\n%s\n}\nhttp://%s {\nbind 127.0.0.1\n%s\nreverse_proxy %s\n}\n",
		c.admin, global, c.address, handlers, upstream.address))
}

func (c *caddy) dataDir() string { return filepath.Join(c.dir, "caddy", "tollgate") }

func (c *caddy) start() { c.run(tollgate(), "run", "--config", "Caddyfile") }

// licensed returns a license block with entitlements, a quota and a rate on.
func licensed(sources string) string {
	return "license {\n" + sources + "\nrequire api\nrequire /export/* export\nquota 1000000000 month\nrate 1000000 1s\n}"
}

func (c *caddy) ask(path string) []byte {
	reply, err := http.Get("http://" + c.admin + path)
	if err != nil {
		c.b.Error(err)
		return nil
	}
	defer reply.Body.Close()
	return must(io.ReadAll(reply.Body))
}

// status returns the status with which the server answers key, or 0.
func (s *server) status(client *http.Client, key string) int {
	r := must(http.NewRequest(http.MethodGet, "http://"+s.address+"/", nil))
	r.Header.Set("Authorization", "Bearer "+key)
	reply, err := client.Do(r)
	if err != nil {
		return 0
	}
	defer reply.Body.Close()
	_, _ = io.Copy(io.Discard, reply.Body) // so that the connection is kept
	return reply.StatusCode
}

const mebibyte = 1 << 20

// liveMemory returns the MiB of the heap that a collection leaves, and of the counters.
func (c *caddy) liveMemory() float64 {
	return number(c.ask("/debug/pprof/heap?gc=1&debug=1"), `# HeapAlloc = (\d+)`)/mebibyte + c.counters()
}

// resident returns the MiB of the process that no file backs, and of the counters. The
// store's pages are left out, since the system takes those back at will.
func (c *caddy) resident() float64 {
	return number(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", c.cmd.Process.Pid))), `RssAnon:\s*(\d+)`)/1024 + c.counters()
}

// counters returns the MiB of the files of counters, which the gateway maps into memory.
func (c *caddy) counters() (size float64) {
	for _, path := range must(filepath.Glob(filepath.Join(c.dataDir(), "counters*"))) {
		if info, err := os.Stat(path); err == nil { // the gateway may have removed it since
			size += float64(info.Size())
		}
	}
	return size / mebibyte
}

func number(text []byte, pattern string) float64 {
	match := regexp.MustCompile(pattern).FindSubmatch(text)
	if match == nil {
		panic(fmt.Sprintf("no %s in:\n%s", pattern, text))
	}
	return must(strconv.ParseFloat(string(match[1]), 64))
}
