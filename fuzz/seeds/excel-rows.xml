<row r="1"><c r="A1" t="inlineStr"><is><t>time</t></is></c><c t="str"><v>meter</v></c><c t="str"><v>volts</v></c><c t="str"><v>kW</v></c></row>
<row r="2"><c r="A2" s="2"><v>46083.5</v></c><c s="1"><v>42</v></c><c><v>230</v></c><c r="D2"><f>2*3</f><v>6</v></c></row>
<row r="3"><c t="d"><v>2026-03-02T12:30:00</v></c><c s="1"><v>42</v></c><c><v>231</v></c><c t="e"><v>#N/A</v></c></row>
