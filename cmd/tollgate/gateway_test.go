package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tollgate-gateway/tollgate/internal/util/testport"
)

const storyCaddyfile = `{
	admin %s
}
http://%s {
	bind 127.0.0.1
	license {
		%s
	}
	respond "served"
}
`

// gateway runs a new gateway until the script ends, and sets $ADMIN and $SITE:
// gateway <file with the inside of a license block> [<variable>=<value>...]
func gateway(ts *testscript.TestScript, _ bool, args []string) {
	admin, site := testport.Address(), testport.Address()
	home, err := os.MkdirTemp(ts.MkAbs("."), "gateway")
	ts.Check(err)
	ts.Check(os.WriteFile(home+"/Caddyfile", fmt.Appendf(nil, storyCaddyfile, admin, site, ts.ReadFile(args[0])), 0o600))
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	cmd := exec.CommandContext(ctx, "tollgate", "run", "--config", home+"/Caddyfile")
	cmd.Dir, cmd.Env = ts.MkAbs("."), slices.Concat(os.Environ(), isolated(home), args[1:])
	var log strings.Builder
	cmd.Stderr = &log
	ts.Check(cmd.Start())
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // it ends by a kill
		close(exited)
	}()
	ts.Defer(func() {
		cancel()
		<-exited
	})
	ts.Setenv("ADMIN", admin)
	ts.Setenv("SITE", site)
	for {
		if status, _, _ := get(admin+"/license/status", ""); status == http.StatusOK {
			return
		}
		select {
		case <-exited:
			ts.Fatalf("the gateway has ended:\n%s", &log)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// request sends a key to $SITE, and checks the answer: request <key> <status> [<text> [<path>]]
func request(ts *testscript.TestScript, _ bool, args []string) {
	args = append(args, "", "")
	status, body, err := get(ts.Getenv("SITE")+args[3], args[0])
	ts.Check(err)
	if strconv.Itoa(status) != args[1] || !strings.Contains(body, args[2]) {
		ts.Fatalf("got %d %s, want %s with %q", status, body, args[1], args[2])
	}
}

// nextGC checks the heap size at which the gateway at $ADMIN will next collect:
// nextgc <least MiB> <most MiB>
func nextGC(ts *testscript.TestScript, _ bool, args []string) {
	least, err := strconv.Atoi(args[0])
	ts.Check(err)
	most, err := strconv.Atoi(args[1])
	ts.Check(err)
	var vars struct{ MemStats struct{ NextGC int } }
	for range 100 { // the floor is set a moment after each collection
		_, _, err = get(ts.Getenv("ADMIN")+"/debug/pprof/heap?gc=1", "")
		ts.Check(err)
		_, body, err := get(ts.Getenv("ADMIN")+"/debug/vars", "")
		ts.Check(err)
		ts.Check(json.Unmarshal([]byte(body), &vars))
		if mib := vars.MemStats.NextGC >> 20; least <= mib && mib <= most {
			return
		}
	}
	ts.Fatalf("the next collection is at %d MiB, want %d to %d", vars.MemStats.NextGC>>20, least, most)
}

func get(address, key string) (status int, body string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address, nil)
	if err != nil {
		return 0, "", err
	}
	if key != "" {
		req.Header.Set("Authorization", "Bearer "+key)
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text), err
}
