package integration

import (
	"context"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
)

// A controlPlane is a `license control-plane` process and its data.
type controlPlane struct {
	*process
	t            *testing.T
	dir, address string
	log          *logBuffer
}

func startControlPlane(t *testing.T) *controlPlane {
	c := &controlPlane{t: t, dir: shortTempDir(t), address: freeAddress(), log: newLog(t)}
	c.run()
	return c
}

func (c *controlPlane) run() {
	before := c.log.count("url http")
	c.process = spawn(c.t, command(context.Background(), c.dir, "tollgate", "license", "control-plane", "--listen", c.address), c.log)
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
