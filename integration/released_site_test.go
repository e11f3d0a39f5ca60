package integration

import (
	"net/http"
	"strings"
	"testing"
)

// A siteStory is a site license whose key has one seat and whose record has two, and one browser with a named seat.
type siteStory struct {
	Key, ID, Cookie string
	// Report is the last that the gateway with no Redis has made.
	Report string
}

func siteStorySetup(app string) setup {
	return setup{app: app, license: "KEYSAT" + siteLine(tokenLine) + "seats browser {\nnamed\n}"}
}

func (s *siteStory) holds(t *testing.T, unpack func(t *testing.T, name, dir string)) {
	g := prepare(t, siteStorySetup(""))
	unpack(t, "site", g.dataDir())
	g.write(siteFile, s.Key)
	g.write("earlier.json", s.Report)
	g.run()
	s.holdsOn(g)
	g.cli(g.manage("report", "--out", "later.json")...)
	g.cli("license", "inspect", "earlier.json", "later.json") // which fails if the installation is broken
}

func (s *siteStory) holdsOn(g *gateway) {
	nodes{g}.comeToStore(s.ID)
	second := g.newCookieClient()
	eventually(g.t, "a second user is seated", func() bool { return second.open("/").status == http.StatusOK })
	g.newCookieClient().open("/").is(403)
	g.get("/", "", "Cookie: "+s.Cookie).passes()
	equal(g.t, "users whose name opens", strings.Count(g.cli("license", "seats", "list", "--address", g.admin(), s.ID), "Firefox on Windows"), 2)
}
