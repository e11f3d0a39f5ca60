package integration

import (
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/uuid"
)

// A controlPlane is a `license control-plane` process and its data.
type controlPlane struct {
	*process
	t            *testing.T
	dir, address string
	log          *logBuffer
}

func startControlPlane(t *testing.T, flags ...string) *controlPlane {
	c := &controlPlane{t: t, dir: shortTempDir(t), address: freeAddress(), log: newLog(t)}
	c.run(flags...)
	return c
}

func (c *controlPlane) run(flags ...string) {
	before := c.log.count("url http")
	args := append([]string{"license", "control-plane", "--listen", c.address}, flags...)
	c.process = spawn(c.t, command(context.Background(), c.dir, "tollgate", args...), c.log)
	eventually(c.t, "the control plane serves", func() bool { return c.log.count("url http") > before })
}

func (c *controlPlane) printed(name string) string {
	return regexp.MustCompile(`(?m)^` + name + ` (.*)$`).FindStringSubmatch(c.log.String())[1]
}

func (c *controlPlane) option() string {
	return "control_plane " + c.printed("url") + " {\ntoken {file." + c.tokenFile() + "}\npublic_key " + c.printed("public_key") + "\ninterval 100ms\n}"
}

func (c *controlPlane) tokenFile() string {
	holder := &gateway{t: c.t, dir: c.t.TempDir()}
	holder.write("token", c.printed("gateway_token"))
	return holder.dir + "/token"
}

func (c *controlPlane) call(role, method, path, body string) *reply {
	client := &gateway{t: c.t, address: c.address, client: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}
	return client.do(client.request(method, path, c.printed(role+"_token"), strings.NewReader(body)))
}

func TestControlPlane(t *testing.T) {
	t.Parallel()
	c := startControlPlane(t)
	g := start(t, setup{license: "KEYSAT\npublic /open", app: c.option()})
	lic, other := issue(), issue()
	post := func() *reply { return g.do(g.request(http.MethodPost, "/", other.key, nil)) }
	g.get("/", lic.key).passes()
	c.call("admin", "GET", "/sidecars", "").is(200).says(`"count":1`)
	c.call("gateway", "POST", "/kill", "").is(403)

	c.call("admin", "POST", "/revoke", `{"license_id":"`+lic.id+`"}`).is(200)
	eventually(t, "the revocation has arrived", func() bool { return g.get("/", lic.key).Error.Code == "LICENSE_REVOKED" })

	c.kill()
	eventually(t, "the gateway is in lockdown", func() bool { return post().Error.Code == "LOCKDOWN" })
	g.restart()
	post().denied(503, "LOCKDOWN").says("only GET")
	g.get("/", other.key).passes()
	g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
	c.run()
	eventually(t, "the lockdown has ended", func() bool { return post().status == 200 })

	events := g.openEvents(other.key)
	c.call("admin", "POST", "/kill", "").is(200)
	if _, err := io.ReadAll(events); err == nil || strings.Contains(err.Error(), "Timeout") {
		t.Errorf("the stream was not cut: %v", err)
	}
	c.kill()
	g.restart()
	g.get("/", other.key).denied(503, "LOCKDOWN").says("stopped")
	g.get("/open", "").denied(503, "LOCKDOWN")
	c.run()
	c.call("admin", "POST", "/revive", "").is(200)
	eventually(t, "the gateway is revived", func() bool { return post().status == 200 })

	g.keepsSecret(c.printed("gateway_token"))
	(&gateway{t: t, dir: c.dir, log: new(logBuffer)}).keepsSecret(c.printed("gateway_token"), c.printed("admin_token"))
}

func TestControlPlaneRevokesEveryKindOfLicense(t *testing.T) {
	t.Parallel()
	forEachKind(t, func(t *testing.T, block string, issue issuing) {
		c, lic := startControlPlane(t), issue(never)
		g := start(t, setup{license: block, app: c.option()})
		awaitCut := streamsOn(nodes{g}, lic.key)
		c.call("admin", "POST", "/revoke", `{"license_id":"`+lic.id+`"}`).is(200)
		awaitCut()
		g.get("/", lic.key).denied(403, "LICENSE_REVOKED")
		c.call("admin", "POST", "/restore", `{"license_id":"`+lic.id+`"}`).is(200)
		nodes{g}.comeToCode(lic.key, "")
	})
}

// A relay stands between a gateway and its control plane.
type relay struct {
	// option points a gateway at the relay.
	option       string
	bytes, beats atomic.Int64
	// replaying makes it repeat the last answer, signature and all.
	replaying atomic.Bool
}

func newRelay(c *controlPlane) *relay {
	r := new(relay)
	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(c.printed("url"))))
	var last atomic.Pointer[httptest.ResponseRecorder]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		answer := last.Load()
		if !r.replaying.Load() {
			answer = httptest.NewRecorder()
			proxy.ServeHTTP(answer, req)
			last.Store(answer)
		}
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		n, _ := w.Write(answer.Body.Bytes()) // the gateway may have given up
		r.bytes.Add(int64(n))
		r.beats.Add(1)
	}))
	c.t.Cleanup(server.Close)
	r.option = strings.Replace(c.option(), c.printed("url"), server.URL, 1)
	return r
}

func TestHeartbeatCarriesOnlyWhatChanged(t *testing.T) {
	c := startControlPlane(t) // not parallel: the first heartbeats take seconds of CPU
	r, first, last, later := newRelay(c), issue(), issue(), issue()
	ids := []string{first.id}
	for len(ids) < 100_000 {
		ids = append(ids, uuid.NewString())
	}
	c.call("admin", "POST", "/revoke", `{"license_ids":`+string(must(json.Marshal(ids)))+`}`).is(200)
	c.call("admin", "POST", "/revoke", `{"license_id":"`+last.id+`"}`).is(200)
	g := start(t, setup{license: "KEYSAT", app: strings.Replace(r.option, "100ms", "2s", 1)})
	nodes{g}.comeToCode(last.key, "LICENSE_REVOKED")
	g.terminate()

	r.bytes.Store(0)
	c.call("admin", "POST", "/revoke", `{"license_id":"`+later.id+`"}`).is(200)
	g.run()
	g.get("/", first.key).denied(403, "LICENSE_REVOKED")
	nodes{g}.comeToCode(later.key, "LICENSE_REVOKED")
	if sent := r.bytes.Load(); sent > 10_000 {
		t.Errorf("a restart and one revocation took %d bytes of heartbeats", sent)
	}
}

func TestReplayedOrForgedAnswersAreMissedHeartbeats(t *testing.T) {
	t.Parallel()
	c, lic := startControlPlane(t), issue()
	r := newRelay(c)
	g := start(t, setup{license: "KEYSAT", app: r.option})
	locked := func() bool { return g.do(g.request(http.MethodPost, "/", lic.key, nil)).Error.Code == "LOCKDOWN" }
	eventually(t, "a heartbeat is answered", func() bool { return r.beats.Load() > 0 && !locked() })
	r.replaying.Store(true)
	eventually(t, "replays bring a lockdown", locked)
	r.replaying.Store(false)
	eventually(t, "a fresh answer ends it", func() bool { return !locked() })
	g.reload(setup{license: "KEYSAT", app: strings.Replace(r.option, c.printed("public_key"), issuerPublic, 1)})
	eventually(t, "another key's answers bring a lockdown", locked)
}

func TestAReplacedTokenStaysReplaced(t *testing.T) {
	t.Parallel()
	c := startControlPlane(t)
	c.call("admin", "POST", "/revoke", `{"license_id":"a"}{"license_id":"b"}`).is(400).says("license_ids")
	c.terminate()
	with := func(token string) *process {
		cmd := command(context.Background(), c.dir, "tollgate", "license", "control-plane", "--listen", c.address)
		cmd.Env = append(cmd.Env, "TOLLGATE_CONTROL_ADMIN_TOKEN="+token)
		return spawn(t, cmd, c.log)
	}
	<-with("").exited
	equal(t, "an empty variable is refused", c.log.has("ADMIN_TOKEN is empty"), true)
	<-with(c.printed("gateway_token")).exited
	c.run()
	c.call("admin", "GET", "/sidecars", "").is(200) // a refused start has changed nothing
	c.terminate()
	chosen := with("a-chosen-token-of-some-length")
	eventually(t, "the control plane serves", func() bool { return c.log.count("url http") == 3 })
	chosen.terminate()
	c.run()
	c.call("admin", "GET", "/sidecars", "").is(401) // with the first token that was printed
}

func TestBridgeNamesAKill(t *testing.T) {
	t.Parallel()
	c := startControlPlane(t)
	c.call("admin", "POST", "/kill", "").is(200)
	g := start(t, setup{site: "license_bridge {\nprofile app {\nKEYSAT\n}\n}", app: c.option()})
	eventually(t, "the kill has arrived", func() bool { return g.log.has("kill switch is on") })
	for _, route := range []string{"validate-key", "check-access", "record-use"} {
		g.askBridge(route, "app", issue().key).is(503).says("LOCKDOWN")
	}
}
