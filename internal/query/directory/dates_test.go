package directory

import (
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

func TestAPrefixChangesHandsAtMidnight(t *testing.T) {
	june := time.Date(2026, time.June, 1, 0, 0, 0, 0, time.UTC).UnixNano()
	const rows = "192.0.2.0/24,Acme,2026-01-15,2026-05-31\n192.0.2.0/24,Bolt,2026-06-01,\n"
	for how, text := range map[string]string{
		"headings":              "prefix,name,from,until\n" + rows,
		"no headings":           rows,
		"a title":               "Exported,2026-12-24\n" + rows,
		"two headings of four":  "prefix,name\n" + rows,
		"an empty first column": ",192.0.2.0/24,Acme,,2026-05-31\n,192.0.2.0/24,Bolt,2026-06-01\n",
		"a database":            "id,valid_from,valid_to,cidr,customer_name,name\n2,2026-06-01 00:00:00,9999-12-31 00:00:00,192.0.2.0/24,x,Bolt\n1,NULL,2026-05-31 23:59:59,192.0.2.0/24,x,Acme\n",
		"dates before names":    "Network,Start Date,EndDate,Customer\n192.0.2.0/24,-,31 May 2026,Acme\n192.0.2.0/24,\"June 1, 2026\",open,Bolt\n",
		"zones":                 "prefix,name,Since (UTC),To\n192.0.2.0/24,Acme,,2026-06-01T02:00+02:00\n192.0.2.0/24,Bolt,2026-05-31 19:00 -0500,\n",
		"Unix times":            "prefix,name,start,end\n192.0.2.0/24,Acme,,1780272000\n192.0.2.0/24,Bolt,1780272000000,\n",
		"compact dates":         "prefix,name,from,to\n192.0.2.0/24,Acme,,20260531\n192.0.2.0/24,Bolt,20260601,\n",
		"German":                "Netz;Kunde;Gültig ab;Gültig bis\n192.0.2.0/24;Acme;15.01.2026;31.05.2026\n192.0.2.0/24;Bolt;2026-06-01;31.12.9999\n",
		"names under to":        "prefix,to,since,until\n192.0.2.0/24,Acme,,2026-05-31\n192.0.2.0/24,Bolt,2026-06-01,\n",
		"two sheets joined":     rows + rows,
	} {
		n, err := parseNames([]byte(text))
		before, after := n.at(ip("192.0.2.1"), june-1), n.at(ip("192.0.2.1"), june)
		if err != nil || before != "Acme" || after != "Bolt" {
			t.Errorf("%s gives %q and then %q, %v", how, before, after, err)
		}
	}
}

func TestColumnsOfOtherThingsAreNoDates(t *testing.T) {
	for how, text := range map[string]string{
		"addresses":             "prefix,name,start,end\n10.1.20.0/24,web,10.1.20.1,10.1.20.254\n",
		"addresses as numbers":  "prefix,name,from,to\n100.64.0.0/24,web,1681915904,1681916159\n",
		"a registry and a year": "prefix,name,from,since\n192.0.2.0/24,web,RIPE,2019\n",
		"other dates":           "prefix,name,created,updated\n192.0.2.0/24,web,2024-01-15,2024-02-20\n",
		"a VLAN and a date":     "192.0.2.0/24,web,100,2024-01-15\n",
		"a date and a person":   "192.0.2.0/24,web,2024-01-15,noc\n",
		"numbers":               "192.0.2.0/24,web,20240115,1700000000\n",
		"versions":              "192.0.2.0/24,web,1.2.10,15.1.2024.3\n",
		"a date among notes":    "192.0.2.0/24,web,rack 4\n10.0.0.0/8,lab,2024-01-15\n10.1.0.0/16,guests,to go\n",
		"empty columns":         "prefix,name,valid_from,valid_until\n192.0.2.0/24,web,,\n",
	} {
		n, err := parseNames([]byte(text))
		if err != nil || len(n) == 0 || traffic.NewNames(n).HaveDates() {
			t.Errorf("%s gives %v, %v", how, n, err)
		}
	}
}

func TestWrongDatesAreRefusedByTheirLines(t *testing.T) {
	const headings = "prefix,name,from,until\n"
	for text, cause := range map[string]string{
		headings + "10.0.0.0/8,a,,2026-06-01\n10.1.0.0/16,c\n10.0.0.0/8,b,2026-06-01,": "line 4: the dates of 10.0.0.0/8 overlap those on line 2; end one before the other begins, and note that an until date",
		headings + "10.0.0.0/8,b,2026-06-01,\n10.0.0.0/8,a":                            "line 3: the dates of 10.0.0.0/8 overlap those on line 2",
		headings + "10.0.0.0/8,a,2026-06-02,2026-06-01":                                "line 2: the name ends",
		headings + "10.0.0.0/8,a,01/06/2026,":                                          `line 2: "01/06/2026" is not a date that can be read in one way only`,
		headings + "10.0.0.0/8,a,2026-06-01 12:00 CST,":                                "a zone that is certain",
		headings + "10.0.0.0/8,a,2026-06-01,yesterday":                                 `line 2: "yesterday" is not a date`,
		headings + "10.0.0.0/8,a,2026-06-01,14:30":                                     `line 2: "14:30" is not a date`,
		"prefix,name,valid_from\n10.0.0.0/8,a,46174":                                   `line 2: "46174" is not a date`,
		"prefix,from,until\n10.0.0.0/8,2026-06-01,":                                    "no line with a prefix and a name",
		"10.0.0.0/8,a,2026-02-30":                                                      `line 1: "2026-02-30" is not a date`,
		"10.0.0.0/8,a,2026-02-01\n10.1.0.0/16,b,2026-O2-01":                            `line 2: "2026-O2-01" is not a date`,
		"prefix,name,since,valid from\n10.0.0.0/8,a,2020-01-01,2026-06-01":             "columns 3 and 4",
	} {
		_, err := parseNames([]byte(text))
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gives %v, want %s", text, err, cause)
		}
	}
}
