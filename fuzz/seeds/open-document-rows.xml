<table:table-row>
<table:table-cell office:value-type="string"><text:p>Date</text:p></table:table-cell>
<table:table-cell office:string-value="Time"/><table:table-cell office:string-value="volts"/><table:table-cell office:string-value="kW"/>
</table:table-row>
<table:table-row table:number-rows-repeated="2">
<table:table-cell office:date-value="2026-03-02"/><table:table-cell office:time-value="PT13H15M00S"/>
<table:table-cell office:value="230.25"/><table:table-cell table:formula="of:=2*3" office:value="6" table:number-columns-repeated="1"/>
</table:table-row>
