package redistest

import (
	"context"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Login is that of the account which [Server.AddAccount] makes, as a URL has it.
const Login = "tollgate:of-the-account"

var setUser = regexp.MustCompile(`(?m)^ACL SETUSER tollgate (.*)$`)

// DocumentedRules returns the rules of each ACL SETUSER command in a page of the docs.
func DocumentedRules(t testing.TB, page string) (commands []string) {
	t.Helper()
	text, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range setUser.FindAllStringSubmatch(string(text), -1) {
		commands = append(commands, match[1])
	}
	return commands
}

// AddAccount makes the account of [Login] with the given rules, and returns its URL.
func (s *Server) AddAccount(rules ...string) string {
	s.t.Helper()
	user, password, _ := strings.Cut(Login, ":")
	command := []any{"acl", "setuser", user}
	for rule := range strings.FieldsSeq(strings.Join(rules, " ")) {
		command = append(command, rule)
	}
	s.check(s.Client.Do(context.Background(), append(command, "resetpass", ">"+password)...).Err())
	return "redis://" + Login + "@" + s.Addr
}

// Denied returns the commands, keys and channels that an ACL has refused, sorted.
func (s *Server) Denied() (objects []string) {
	s.t.Helper()
	entries, err := s.Client.Do(context.Background(), "acl", "log", 128).Slice()
	s.check(err)
	for _, entry := range entries {
		fields := entry.([]any)
		objects = append(objects, fields[slices.Index(fields, any("object"))+1].(string))
	}
	slices.Sort(objects)
	return slices.Compact(objects)
}
