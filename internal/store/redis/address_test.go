package redis

import (
	"net"
	"reflect"
	"strings"
	"testing"
)

func hosts(all ...string) []string { return all }

var goodURLs = map[string]Address{
	"redis://db":                   {hosts: hosts("db:6379")},
	"valkey://db:7000/":            {hosts: hosts("db:7000")},
	"rediss://[::1]/3":             {hosts: hosts("[::1]:6379"), db: 3, secure: true},
	"valkeys://db?db=2":            {hosts: hosts("db:6379"), db: 2, secure: true},
	"redis://pw@db":                {hosts: hosts("db:6379"), password: "pw", sentinelPassword: "pw"},
	"redis://me:p%40w@db":          {hosts: hosts("db:6379"), user: "me", password: "p@w", sentinelPassword: "p@w"},
	"redis://:a/b+c=@?#:%@db":      {hosts: hosts("db:6379"), password: "a/b+c=@?#:%", sentinelPassword: "a/b+c=@?#:%"},
	"unix://:pw@/run/r.sock?db=1":  {hosts: hosts("/run/r.sock"), db: 1, password: "pw", sentinelPassword: "pw"},
	"redis+cluster://a,b:1?addr=c": {mode: "cluster", hosts: hosts("a:6379", "b:1", "c:6379")},
	"rediss-cluster://a/0":         {mode: "cluster", hosts: hosts("a:6379"), secure: true},
	"redis+sentinel://a,b/main/2":  {mode: "sentinel", hosts: hosts("a:26379", "b:26379"), master: "main", db: 2},
	"redis://a/1?master_name=main": {mode: "sentinel", hosts: hosts("a:26379"), master: "main", db: 1},

	"redis+sentinel://:pw@a/m?sentinel_password=s": {mode: "sentinel", hosts: hosts("a:26379"), master: "m", password: "pw", sentinelPassword: "s"},
	"redis+sentinel://:pw@a/m?sentinel_password=":  {mode: "sentinel", hosts: hosts("a:26379"), master: "m", password: "pw"},
}

var badURLs = map[string]string{
	"":                                      "want a URL",
	"CANARY":                                "want a URL",
	"db:6379":                               "want a URL",
	"http://:CANARY@db":                     "want a URL",
	"redis://":                              "want a URL",
	"redis://me:CANARY":                     "want a URL",
	"redis://:CANARY@":                      "want a URL",
	"redis://db]":                           "want a URL",
	"redis://a,,b":                          "want a URL",
	"redis://db#CANARY":                     "want a URL",
	"redis://db?addr=me:CANARY%40db":        "want a URL",
	"redis://db?db=%zCANARY":                "want a URL",
	"redis://db:0":                          "port",
	"redis://db:65536":                      "port",
	"redis://db/CANARY":                     "number of a database",
	"redis://db/-1":                         "number of a database",
	"redis+cluster://db/1":                  "only database 0",
	"redis+cluster://db?master_name=m":      "not for a cluster",
	"redis://db?password=CANARY":            "may only set",
	"redis+sentinel://:CANARY@db":           "name the master",
	"redis://db?sentinel_password=a@CANARY": "%40",
	"unix://run/r.sock":                     "whole path",
	"unix+cluster:///run/r.sock":            "whole path",
}

func TestParseAddress(t *testing.T) {
	for text, want := range goodURLs {
		if got, err := ParseAddress(" " + text + "\n"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %#v, %v", text, got, err)
		}
	}
	for text, want := range badURLs {
		if _, err := ParseAddress(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "CANARY") {
			t.Errorf("%q: got %v, want an error that says %q and quotes nothing", text, err, want)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	for text := range goodURLs {
		f.Add(text)
	}
	for text := range badURLs {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		a, err := ParseAddress(text)
		if err == nil && (len(a.hosts) == 0 || a.db < 0 || (a.mode == "sentinel") != (a.master != "")) {
			t.Errorf("accepted as %#v", a)
		}
		if err == nil && !strings.HasPrefix(a.hosts[0], "/") {
			for _, host := range a.hosts {
				if _, _, err := net.SplitHostPort(host); err != nil {
					t.Error(err)
				}
			}
		}
		// Whatever a password holds, it does not become part of the name.
		if a, err := ParseAddress("redis://me:" + text + "@db"); err == nil && a.String() != "db:6379/0" {
			t.Errorf("as a password, it gives %s", a)
		}
	})
}
