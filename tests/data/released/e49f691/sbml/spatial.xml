<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"  xmlns:spatial="http://www.sbml.org/sbml/level3/version1/spatial/version1" spatial:required="true"><model lengthUnits="um"><listOfUnitDefinitions><unitDefinition id="um"><listOfUnits><unit kind="metre" exponent="1" scale="0" multiplier="1e-06"></unit></listOfUnits></unitDefinition></listOfUnitDefinitions><listOfCompartments><compartment id="c" constant="true" spatialDimensions="2"><spatial:compartmentMapping spatial:id="c_map" spatial:domainType="c" spatial:unitSize="1"></spatial:compartmentMapping></compartment><compartment id="out" constant="true" spatialDimensions="2"><spatial:compartmentMapping spatial:id="out_map" spatial:domainType="out" spatial:unitSize="1"></spatial:compartmentMapping></compartment><compartment id="m" constant="true" spatialDimensions="1"><spatial:compartmentMapping spatial:id="m_map" spatial:domainType="m" spatial:unitSize="1"></spatial:compartmentMapping></compartment></listOfCompartments><listOfSpecies><species id="A" compartment="c" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false" spatial:isSpatial="true"></species><species id="L" compartment="out" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false" spatial:isSpatial="true" initialConcentration="5"></species><species id="R" compartment="m" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false" spatial:isSpatial="true" initialConcentration="0"></species></listOfSpecies><listOfParameters><parameter id="x" constant="false"><spatial:spatialSymbolReference spatial:spatialRef="x_axis"></spatial:spatialSymbolReference></parameter><parameter id="y" constant="false"><spatial:spatialSymbolReference spatial:spatialRef="y_axis"></spatial:spatialSymbolReference></parameter><parameter id="D_A" value="1" constant="false"><spatial:diffusionCoefficient spatial:variable="A" spatial:type="isotropic"></spatial:diffusionCoefficient></parameter><parameter id="D_L" value="1" constant="false"><spatial:diffusionCoefficient spatial:variable="L" spatial:type="isotropic"></spatial:diffusionCoefficient></parameter><parameter id="D_R" value="0.1" constant="false"><spatial:diffusionCoefficient spatial:variable="R" spatial:type="isotropic"></spatial:diffusionCoefficient></parameter><parameter id="L_Dirichlet_xmin" value="8" constant="false"><spatial:boundaryCondition spatial:variable="L" spatial:type="Dirichlet" spatial:coordinateBoundary="xmin"></spatial:boundaryCondition></parameter></listOfParameters><listOfInitialAssignments><initialAssignment symbol="A">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <cn type="integer"> 10 </cn>
    <ci> x </ci>
  </apply>
</math></initialAssignment></listOfInitialAssignments><listOfReactions><reaction id="bind" reversible="true" compartment="m" spatial:isLocal="true"><listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"></speciesReference></listOfReactants><listOfProducts><speciesReference species="R" stoichiometry="1" constant="true"></speciesReference></listOfProducts><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <minus/>
    <ci> A </ci>
    <apply>
      <times/>
      <cn type="integer"> 2 </cn>
      <ci> R </ci>
    </apply>
  </apply>
</math></kineticLaw></reaction><reaction id="bleach" reversible="false" compartment="c" spatial:isLocal="true"><listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"></speciesReference></listOfReactants><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <piecewise>
      <piece>
        <cn type="integer"> 2 </cn>
        <apply>
          <lt/>
          <ci> x </ci>
          <cn> 1.5 </cn>
        </apply>
      </piece>
      <otherwise>
        <cn type="integer"> 0 </cn>
      </otherwise>
    </piecewise>
    <ci> A </ci>
  </apply>
</math></kineticLaw></reaction></listOfReactions><spatial:geometry spatial:coordinateSystem="cartesian"><spatial:listOfCoordinateComponents><spatial:coordinateComponent spatial:id="x_axis" spatial:type="cartesianX"><spatial:boundaryMin spatial:id="xmin" spatial:value="0"></spatial:boundaryMin><spatial:boundaryMax spatial:id="xmax" spatial:value="3"></spatial:boundaryMax></spatial:coordinateComponent><spatial:coordinateComponent spatial:id="y_axis" spatial:type="cartesianY"><spatial:boundaryMin spatial:id="ymin" spatial:value="0"></spatial:boundaryMin><spatial:boundaryMax spatial:id="ymax" spatial:value="3"></spatial:boundaryMax></spatial:coordinateComponent></spatial:listOfCoordinateComponents><spatial:listOfDomainTypes><spatial:domainType spatial:id="c" spatial:spatialDimensions="2"></spatial:domainType><spatial:domainType spatial:id="out" spatial:spatialDimensions="2"></spatial:domainType><spatial:domainType spatial:id="m" spatial:spatialDimensions="1"></spatial:domainType></spatial:listOfDomainTypes><spatial:listOfDomains><spatial:domain spatial:id="c0" spatial:domainType="c"></spatial:domain><spatial:domain spatial:id="out0" spatial:domainType="out"></spatial:domain><spatial:domain spatial:id="m0" spatial:domainType="m"></spatial:domain></spatial:listOfDomains><spatial:listOfAdjacentDomains><spatial:adjacentDomains spatial:domain1="m0" spatial:domain2="c0"></spatial:adjacentDomains><spatial:adjacentDomains spatial:domain1="m0" spatial:domain2="out0"></spatial:adjacentDomains></spatial:listOfAdjacentDomains><spatial:listOfGeometryDefinitions><spatial:analyticGeometry spatial:id="formulas" spatial:isActive="true"><spatial:listOfAnalyticVolumes><spatial:analyticVolume spatial:id="c_v" spatial:domainType="c" spatial:ordinal="2">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <lt/>
    <apply>
      <plus/>
      <apply>
        <power/>
        <apply>
          <minus/>
          <ci> x </ci>
          <cn> 1.5 </cn>
        </apply>
        <cn type="integer"> 2 </cn>
      </apply>
      <apply>
        <power/>
        <apply>
          <minus/>
          <ci> y </ci>
          <cn> 1.5 </cn>
        </apply>
        <cn type="integer"> 2 </cn>
      </apply>
    </apply>
    <cn type="integer"> 1 </cn>
  </apply>
</math></spatial:analyticVolume><spatial:analyticVolume spatial:id="out_v" spatial:domainType="out" spatial:ordinal="1">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <cn type="integer"> 1 </cn>
</math></spatial:analyticVolume></spatial:listOfAnalyticVolumes></spatial:analyticGeometry></spatial:listOfGeometryDefinitions></spatial:geometry></model></sbml>