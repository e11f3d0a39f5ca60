package integration

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

// signsInAsAdmin leaves the browser on the administrator's page.
func (v *surfer) signsInAsAdmin(site string) {
	v.t.Helper()
	v.open(site + keyPagePath)
	v.eval(`document.getElementById("token").value = ` + strconv.Quote(installToken))
	v.clicks("continue")
	v.sees("Install a license")
}

func TestSitePagesInChromium(t *testing.T) {
	t.Parallel()
	overBothSchemes(t, func(t *testing.T, v *surfer) {
		g, site := v.serve(setup{license: "KEYSAT" + siteLine(tokenLine+"warn 30d") + "seats browser {\nnamed\n}", upstream: newOldApplication(t)})
		v.open(site + "/")
		v.sees("no license yet", "Ask your administrator")
		equal(t, "fields for staff", v.eval(`document.querySelectorAll("input, textarea").length`), "0")
		lookAtKeyPage(v.tab, t, "site-none")
		v.clicks("admin")
		lookAtKeyPage(v.tab, t, "site-token")

		v.signsInAsAdmin(site)
		upload := filepath.Join(g.dir, "from the vendor.txt")
		check(t, os.WriteFile(upload, []byte(expiringIn(10*24*time.Hour, "seats=1").key+"\r\n"), 0o600))
		check(t, chromedp.Do(v.tab, chromedp.SetUploadFiles("#file", []string{upload})))
		v.clicks("install")
		v.sees("The license is installed", "0 of 1 in use")

		v.open(site + "/deep/login#flow/2")
		v.sees("ends soon")
		lookAtKeyPage(v.tab, t, "site-notice")
		v.clicks("retry")
		v.sees("Logged in")
		equal(t, "address", v.eval("location.href"), site+"/deep/login#flow/2")
		equal(t, "the manifest", v.fetches("/manifest.json", `credentials: "omit"`), "200")
		equal(t, "a request with no cookie", v.fetches("/other", `credentials: "omit"`), "403")
		other := v.newTab()
		other.opensStreams(site)
		equal(t, "a script's request", other.fetches("/report.txt", ""), "200")

		v.open(site + keyPagePath)
		v.enters(expiringIn(24*time.Hour, "seats=1").key)
		v.sees("The new license gives less", "1 of 1 in use", "Chrome on Linux at 127.0.0.1")
		lookAtKeyPage(v.tab, t, "site-admin")
		v.clicks("keep")
		v.clicks("close")

		v.clicks("sign-out")
		v.sees("You have signed out")
		other.awaits("state()", "3,2")
		v.clicks("home")
		v.sees("Licensed page") // the named seat is still this browser's
		equal(t, "the application's session", v.eval(`localStorage.length + " " + document.body.innerText.includes("ada")`), "0 false")
	})
}
