package integration

import (
	"encoding/json"
	"fmt"
	"go/build"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"
)

// startNodeRED runs Node-RED with its login on, and a flow that sends the editor a message each second.
func startNodeRED(t *testing.T) *upstream {
	t.Helper()
	program, err := exec.LookPath("node-red")
	for _, dir := range filepath.SplitList(build.Default.GOPATH) {
		if err != nil {
			program, err = exec.LookPath(filepath.Join(dir, "bin", "node-red"))
		}
	}
	if err != nil {
		t.Skip("this test needs Node-RED: npm install --global node-red@4")
	}
	dir, address := t.TempDir(), freeAddress()
	_, port, _ := net.SplitHostPort(address)
	for name, text := range map[string]string{
		"settings.js": fmt.Sprintf(`module.exports = {
			uiPort: %s, flowFile: "flows.json", credentialSecret: false, telemetry: {enabled: false, updateNotification: false},
			adminAuth: {type: "credentials", users: [{username: "staff", password: %q, permissions: "*"}]},
			externalModules: {palette: {allowInstall: false}}, editorTheme: {tours: false},
		}`, port, must(bcrypt.GenerateFromPassword([]byte("letmein"), bcrypt.MinCost))),
		"flows.json": `[{"id":"one","type":"tab","label":"Plant"},{"id":"two","type":"tab","label":"Office"},
			{"id":"tick","z":"one","type":"inject","repeat":"1","props":[{"p":"payload"}],"payloadType":"date","x":100,"y":60,"wires":[["show"]]},
			{"id":"show","z":"one","type":"debug","active":true,"tosidebar":true,"x":300,"y":60,"wires":[]}]`,
	} {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	cmd, log := exec.Command(program, "--userDir", dir, "-D", "uiHost=127.0.0.1"), newLog(t)
	cmd.Env = append(os.Environ(), "HOME="+dir)
	spawn(t, cmd, log)
	eventually(t, "Node-RED runs", func() bool { return log.has("Started flows") })
	return &upstream{address: address}
}

// logsIn waits until the editor is there, and its WebSocket brings messages.
func (v *surfer) logsIn() {
	v.t.Helper()
	v.awaits(`!!document.getElementById("node-dialog-login-password")`, "true")
	v.eval(`($("#node-dialog-login-username").val("staff"), $("#node-dialog-login-password").val("letmein"), $("#node-dialog-login-submit").click().length)`)
	v.awaits(`window.RED?.workspaces.count()`, "2")
	v.eval(`(window.heard = 0, window.reconnects = 0, RED.comms.subscribe("debug", () => heard++))`)
	v.hearsFlows()
	v.eval(`RED.comms.on("connect", () => reconnects++)`)
}

func (v *surfer) hearsFlows() {
	v.t.Helper()
	v.eval("heard = 0")
	v.awaits("heard > 1", "true")
}

// This follows docs/site-license.md, with its Caddyfile and its commands.
func TestNodeREDFromInstallationThroughRenewal(t *testing.T) {
	t.Parallel()
	app, admin := startNodeRED(t), newSurfer(t, "http")
	guide := string(must(os.ReadFile("../docs/site-license.md")))
	vendor := prepare(t, setup{})
	run := func(start string, changes ...string) string {
		line := regexp.MustCompile(`(?m)^tollgate (` + start + `.*)$`).FindStringSubmatch(guide)[1]
		return strings.TrimSpace(vendor.cli(strings.Fields(strings.NewReplacer(changes...).Replace(line))...))
	}
	run("license keygen")
	vendor.write("install.token", installToken+"\n")
	g, site := admin.serve(setup{upstream: app, site: strings.NewReplacer(
		"keys/", vendor.dir+"/keys/", "./install.token", vendor.dir+"/install.token", "127.0.0.1:1880", "UPSTREAM",
	).Replace(regexp.MustCompile("(?s)```caddyfile\n:8080 {(.*?)}\n```").FindStringSubmatch(guide)[1])})

	first, second := newSurfer(t, "http"), newSurfer(t, "http")
	first.open(site + "/")
	first.sees("no license yet", "Ask the help desk, extension 4100")

	var sold struct {
		Key string `json:"key"`
		ID  string `json:"license_id"`
	}
	check(t, json.Unmarshal([]byte(run("license issue .*json", "--seats 5", "--seats 1")), &sold))
	admin.signsInAsAdmin(site)
	admin.enters("Thank you for your order.\n\nYour license key: " + sold.Key + "\n\nThe sales team")
	admin.sees("The license is installed")

	first.open("about:blank")
	first.open(site + "/#flow/two")
	first.logsIn()
	equal(t, "the open flow", first.eval("RED.workspaces.active()"), "two")
	second.open(site + "/")
	second.sees("All seats are in use")

	// The year has nearly passed, and the customer buys a second seat.
	renew := func(seats, expires string) string {
		return run("license issue .*--id", "<license id>", sold.ID, "--seats 5", "--seats "+seats, "365d", expires)
	}
	admin.enters(renew("2", "10d"))
	admin.sees("The new license gives less")
	admin.clicks("replace")
	second.open(site + "/")
	second.sees("ends soon", "Ask the help desk")
	second.clicks("retry")
	second.logsIn()

	g.write(siteFile, renew("2", time.Now().Add(5*time.Second).UTC().Format(time.RFC3339)))
	eventually(t, "the grace has begun", func() bool { return strings.Contains(g.cli("license", "status", "--address", g.admin()), "GRACE") })
	first.hearsFlows()
	admin.open(site + keyPagePath)
	admin.sees("Expired, and still served", "2 of 2 in use")
	admin.enters(renew("2", "365d"))
	admin.sees("The license is installed", "This application is licensed", "2 of 2 in use")
	for _, v := range []*surfer{first, second} {
		v.hearsFlows()
		equal(t, "reconnections", v.eval("reconnects"), "0")
	}

	// Signing out frees the seat, closes the editor's WebSocket, and ends Node-RED's own login.
	tab := first.newTab()
	tab.open(site + keyPagePath)
	tab.clicks("sign-out")
	tab.sees("You have signed out")
	eventually(t, "one socket is left", func() bool { return strings.Contains(g.cli("license", "status", "--address", g.admin()), " 1 open") })
	admin.open(site + keyPagePath)
	admin.sees("1 of 2 in use")
	tab.clicks("home")
	tab.awaits(`!!document.getElementById("node-dialog-login-password")`, "true")

	g.cli("license", "report", "--address", g.admin(), "--out", "report.json")
	report := g.cli("license", "inspect", "report.json")
	equal(t, "the report has the license: "+report, strings.Contains(report, sold.ID), true)
}
